"""The layers that act differently in training and in a finished model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.work.backends import Backend
from chain.work.graph.operations.base import Arrays, Call
from chain.work.layers.base import BaseLayer, Parameter, Shape
from chain.work.numerics.arrays import Array
from chain.work.numerics.noise import random_words

BATCH_NORM_EPSILON = 1e-5


@dataclass(frozen=True, eq=False)
class ChannelStatistics:
    """A batch norm's mean and variance for each channel, taken over `count` values."""

    mean: NDArray[np.float64]
    variance: NDArray[np.float64]
    count: int = 1

    @classmethod
    def measure(cls, backend: Backend, x: Array) -> "ChannelStatistics":
        channels = x.reshape(x.shape[0], -1)
        sums, squares = backend.channel_sums(channels, channels)
        count = channels.shape[1]
        mean = sums / count
        return cls(mean, np.maximum(squares / count - mean * mean, 0.0), count)

    @classmethod
    def pool(cls, batches: Sequence["ChannelStatistics"]) -> "ChannelStatistics":
        """Combine several batches' statistics into one, adding them in the order given."""
        count = sum(batch.count for batch in batches)
        mean, variance = np.zeros((2, len(batches[0].mean)))
        for batch in batches:
            mean += batch.mean * (batch.count / count)
        for batch in batches:
            variance += (batch.variance + (batch.mean - mean) * (batch.mean - mean)) * (batch.count / count)
        return cls(mean, variance, count)


class BatchNorm(BaseLayer, frozen=True, tag="batch_norm"):
    """Batch normalisation of each feature or channel, with a trained gain and shift.

    To be exact, sums over the batch add integers. What follows from them, a few numbers for each channel, is
    computed in float64.
    """

    torch_names: ClassVar[tuple[str, ...]] = ("BatchNorm1d", "BatchNorm2d")
    torch_options: ClassVar[dict[str, object]] = {
        "eps": BATCH_NORM_EPSILON,
        "affine": True,
        "track_running_stats": True,
    }
    keeps_statistics: ClassVar[bool] = True

    def parameters(self, shape: Shape) -> tuple[Parameter, ...]:
        return Parameter("weight", shape[:1], fill=1.0), Parameter("bias", shape[:1])

    def forward(self, call: Call, inputs: Arrays) -> Array:
        return self.normalize(call, inputs, ChannelStatistics.measure(call.backend, inputs[0]))

    @staticmethod
    def normalize(call: Call, inputs: Arrays, statistics: ChannelStatistics) -> Array:
        backend, (x, *weights) = call.backend, inputs
        weight, bias = (backend.download(values).astype(np.float64) for values in weights)
        channels, gain = x.reshape(x.shape[0], -1), weight / _deviation(statistics)
        call.saved = channels, gain, statistics
        return backend.affine(channels, gain, bias - gain * statistics.mean).reshape(x.shape)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend = call.backend
        channels, gain, statistics = call.saved
        flat = gradient.reshape(channels.shape)
        bias_gradient, products = backend.channel_sums(flat, channels)
        weight_gradient = (products - bias_gradient * statistics.mean) / _deviation(statistics)
        slope = -gain * weight_gradient / (_deviation(statistics) * statistics.count)
        shift = -gain * bias_gradient / statistics.count - slope * statistics.mean
        spread = backend.affine_pair(flat, gain, channels, slope, shift).reshape(gradient.shape)
        return spread, backend.upload_floats(weight_gradient), backend.upload_floats(bias_gradient)

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        return (nn.BatchNorm1d if len(shape) == 1 else nn.BatchNorm2d)(shape[0])


def _deviation(statistics: ChannelStatistics) -> NDArray[np.float64]:
    return np.sqrt(statistics.variance + BATCH_NORM_EPSILON)


class Dropout(BaseLayer, frozen=True, tag="dropout"):
    """Dropout, which in training zeroes a share `rate` of the values and scales up the rest.

    The mask comes from the task's seed, the miner, the iteration and the layer, so a verifier draws the same.
    """

    rate: Annotated[float, Meta(ge=0, le=0.99)] = 0.5

    torch_names: ClassVar[tuple[str, ...]] = ("Dropout",)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        (x,) = inputs
        if call.context.noise_key is None:
            return x
        dropped = round(self.rate * 65536)
        key = hash_of("dropout", *call.context.noise_key, call.index)
        is_kept = random_words(key, tuple(x.shape)) >= dropped
        call.saved = call.backend.upload(is_kept * np.float32(65536 / (65536 - dropped)))
        return x * call.saved

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return [gradient * call.saved]

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        return nn.Dropout(self.rate)

    @classmethod
    def from_torch(cls, module: Any) -> Self:
        return cls(float(module.p))
