"""The layers that act differently in training and in a finished model."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.work.layers.base import BaseLayer, ChannelStatistics, LayerPass, Parameter, Shape
from chain.work.numerics.noise import random_words

if TYPE_CHECKING:
    from chain.work.numerics.arrays import Array

BATCH_NORM_EPSILON = 1e-5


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

    def forward(self, layer_pass: LayerPass, x: "Array") -> "Array":
        backend = layer_pass.backend
        channels = x.reshape(x.shape[0], -1)
        if layer_pass.statistics is None:
            count = channels.shape[1]
            sums, squares = backend.channel_sums(channels, channels)
            mean = sums / count
            layer_pass.statistics = ChannelStatistics(
                mean, np.maximum(squares / count - mean * mean, 0.0), count
            )
        weight, bias = (backend.download(values).astype(np.float64) for values in layer_pass.weights)
        gain = weight / _deviation(layer_pass.statistics)
        layer_pass.saved = channels, gain, layer_pass.statistics
        return backend.affine(channels, gain, bias - gain * layer_pass.statistics.mean).reshape(x.shape)

    def backward(self, layer_pass: LayerPass, gradient: "Array") -> "Array":
        backend = layer_pass.backend
        channels, gain, statistics = layer_pass.saved
        flat = gradient.reshape(channels.shape)
        bias_gradient, products = backend.channel_sums(flat, channels)
        weight_gradient = (products - bias_gradient * statistics.mean) / _deviation(statistics)
        layer_pass.gradients[0][...] = backend.upload_floats(weight_gradient)
        layer_pass.gradients[1][...] = backend.upload_floats(bias_gradient)
        slope = -gain * weight_gradient / (_deviation(statistics) * statistics.count)
        shift = -gain * bias_gradient / statistics.count - slope * statistics.mean
        return backend.affine_pair(flat, gain, channels, slope, shift).reshape(gradient.shape)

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

    def forward(self, layer_pass: LayerPass, x: "Array") -> "Array":
        if layer_pass.noise_key is None:
            return x
        dropped = round(self.rate * 65536)
        is_kept = random_words(hash_of("dropout", *layer_pass.noise_key), tuple(x.shape)) >= dropped
        layer_pass.saved = layer_pass.backend.upload(is_kept * np.float32(65536 / (65536 - dropped)))
        return x * layer_pass.saved

    def backward(self, layer_pass: LayerPass, gradient: "Array") -> "Array":
        return gradient * layer_pass.saved

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        return nn.Dropout(self.rate)

    @classmethod
    def from_torch(cls, module: Any) -> Self:
        return cls(float(module.p))
