"""A finished model, and its tensors under the names that its plain PyTorch form gives them.

That form is a Sequential: a batch norm that only scales the raw features, the training config's layers, and
for regression a Linear(1, 1) that restores the target's units. Quantile bins take two places in it, as a
Linear and a Hardtanh.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from chain.codec import Record
from chain.errors import Reason, require
from chain.work.config.training_config import MAX_LAYERS, TrainingConfig
from chain.work.layers.base import Shape
from chain.work.layers.bins import RAMP_HEIGHT, QuantileBins
from chain.work.layers.regularizers import ChannelStatistics
from chain.work.model.binning import FittedBins
from chain.work.model.parameters import list_batch_norms, place_parameters
from chain.work.model.scaling import Scaling, pack_bins

# Lost beside a variance of 1, so the first batch norm computes just `(x - running_mean) * weight`.
_SCALING_EPSILON = 1e-30


class NamedTensor(Record, frozen=True):
    """One tensor of a finished model, under its key in PyTorch's state_dict, such as "1.weight"."""

    name: Annotated[str, Meta(max_length=32)]
    # Little-endian float32. The training config gives the shape.
    data: bytes


class Model(Record, frozen=True):
    """A trained model, with all that predicting from raw rows needs: architecture, scaling and weights."""

    config: TrainingConfig
    scaling: Scaling
    # The weights in the order of the flat vector, then the batch norms' statistics.
    tensors: Annotated[tuple[NamedTensor, ...], Meta(max_length=4 * MAX_LAYERS)]

    @classmethod
    def assemble(
        cls,
        config: TrainingConfig,
        scaling: Scaling,
        weights: NDArray[Any],
        statistics: Mapping[int, ChannelStatistics],
    ) -> "Model":
        values = [weights[place.span] for place in place_parameters(config)]
        for index in list_batch_norms(config):
            values += [statistics[index].mean, statistics[index].variance]
        return cls(config, scaling, tuple(map(NamedTensor, _tensor_shapes(config), map(_pack, values))))

    @classmethod
    def from_tensors(cls, config: TrainingConfig, tensors: Mapping[str, NDArray[Any]]) -> "Model":
        """The inverse of `named_tensors`. It refuses anything that `named_tensors` would not give."""
        config.check()

        def take(name: str, shape: Shape) -> bytes:
            fits = name in tensors and tensors[name].shape == shape and tensors[name].dtype == np.float32
            require(fits, Reason.MALFORMED, f"the model needs a float32 tensor {name} of shape {shape}")
            return _pack(tensors[name])

        last = _find_position(config, len(config.layers))
        target = b"" if config.classes else take(f"{last}.bias", (1,)) + take(f"{last}.weight", (1, 1))
        offsets, factors = (take(name, config.input_shape[:1]) for name in ("0.running_mean", "0.weight"))
        if bins := config.bins:
            matrix = np.frombuffer(take("1.weight", (bins.width, len(bins.counts))), "<f4")
            slopes = matrix.reshape(bins.width, -1)[_locate_slopes(bins)]
            scales = np.frombuffer(offsets, "<f4"), np.frombuffer(factors, "<f4")
            intercepts = np.frombuffer(take("1.bias", (bins.width,)), "<f4")
            offsets, factors = pack_bins(FittedBins(*scales, slopes, intercepts))
        scaling = Scaling(offsets, factors, *np.frombuffer(target, "<f4").tolist())
        trained = (NamedTensor(name, take(name, shape)) for name, shape in _tensor_shapes(config).items())
        model = cls(config, scaling, tuple(trained))
        expected = named_tensors(model)
        for name in sorted({*expected, *tensors}):
            is_right = name in expected and name in tensors and _are_same(tensors[name], expected[name])
            require(is_right, Reason.MALFORMED, f"the model's tensor {name} is missing, altered or unknown")
        return model

    def check(self) -> None:
        self.config.check()
        self.scaling.check(self.config)
        sizes = [(name, 4 * math.prod(shape)) for name, shape in _tensor_shapes(self.config).items()]
        found = [(tensor.name, len(tensor.data)) for tensor in self.tensors]
        require(found == sizes, Reason.MALFORMED, "the model's tensors do not fit its layers")
        for name, values in self._arrays().items():
            is_usable = np.isfinite(values).all() and not (name.endswith("_var") and values.min() < 0)
            require(is_usable, Reason.MALFORMED, f"the model's tensor {name} holds an unusable number")

    def flat_weights(self) -> NDArray[np.float32]:
        trained = self.tensors[: len(place_parameters(self.config))]
        return np.concatenate([np.frombuffer(tensor.data, "<f4") for tensor in trained])

    def statistics(self) -> dict[int, ChannelStatistics]:
        arrays, statistics = self._arrays(), {}
        for index in list_batch_norms(self.config):
            mean, variance = (
                arrays[name].astype(np.float64) for name in _statistics_names(self.config, index)
            )
            statistics[index] = ChannelStatistics(mean, variance)
        return statistics

    def _arrays(self) -> dict[str, NDArray[np.float32]]:
        shapes = _tensor_shapes(self.config)
        return {
            each.name: np.frombuffer(each.data, "<f4").reshape(shapes[each.name]) for each in self.tensors
        }


def named_tensors(model: Model) -> dict[str, NDArray[Any]]:
    """The state_dict of `torch_bridge.to_module(model)`, in fresh arrays."""
    model.check()
    config = model.config
    offsets, factors, slopes, intercepts = model.scaling.unpack_bins(config.input_shape[0])
    tensors: dict[str, NDArray[Any]] = {
        "0.weight": factors,
        "0.bias": np.zeros_like(factors),
        "0.running_mean": offsets,
        "0.running_var": np.ones_like(factors),
        **model._arrays(),
    }
    if bins := config.bins:
        tensors |= {"1.weight": np.zeros((bins.width, len(factors)), np.float32), "1.bias": intercepts}
        tensors["1.weight"][_locate_slopes(bins)] = slopes
    for position in (0, *(_find_position(config, index) for index in list_batch_norms(config))):
        tensors[f"{position}.num_batches_tracked"] = np.zeros((), np.int64)
    if not config.classes:
        last = _find_position(config, len(config.layers))
        tensors[f"{last}.weight"] = np.array([[model.scaling.target_scale]], np.float32)
        tensors[f"{last}.bias"] = np.array([model.scaling.target_offset], np.float32)
    return {name: tensors[name].copy() for name in sorted(tensors, key=lambda name: int(name.split(".")[0]))}


def build_torch_layers(config: TrainingConfig, nn: Any) -> list[Any]:
    """The layers that `named_tensors` fills. `nn` is torch.nn, or a stand-in that only notes the calls."""
    scaler = nn.BatchNorm1d if len(config.input_shape) == 1 else nn.BatchNorm2d
    layers = [layer.to_torch(nn, shape) for layer, shape in zip(config.layers, config.shapes, strict=False)]
    if config.bins:
        layers.insert(1, nn.Hardtanh(0.0, RAMP_HEIGHT))
    ending = [] if config.classes else [nn.Linear(1, 1)]
    return [scaler(config.input_shape[0], eps=_SCALING_EPSILON), *layers, *ending]


def _find_position(config: TrainingConfig, index: int) -> int:
    """Where a layer that follows any bins stands in the Sequential."""
    return index + (2 if config.bins else 1)


def _locate_slopes(bins: QuantileBins) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """In the matrix [bins, columns], where each bin reads only its own column."""
    return np.arange(bins.width), np.repeat(np.arange(len(bins.counts)), bins.counts)


def _statistics_names(config: TrainingConfig, index: int) -> tuple[str, str]:
    position = _find_position(config, index)
    return f"{position}.running_mean", f"{position}.running_var"


def _tensor_shapes(config: TrainingConfig) -> dict[str, Shape]:
    shapes = {
        f"{_find_position(config, each.layer)}.{each.parameter.name}": each.parameter.shape
        for each in place_parameters(config)
    }
    for index in list_batch_norms(config):
        shapes |= dict.fromkeys(_statistics_names(config, index), config.shapes[index][:1])
    return shapes


def _pack(values: NDArray[Any]) -> bytes:
    return values.astype("<f4").tobytes()


def _are_same(a: NDArray[Any], b: NDArray[Any]) -> bool:
    return (a.shape, a.dtype, a.tobytes()) == (b.shape, b.dtype, b.tobytes())
