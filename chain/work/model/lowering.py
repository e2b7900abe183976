"""From a layer list to the executor's steps.

Each layer is a step that reads the step before it and its own weights. The lowering adds steps that scale the
features and quantize the inputs of products, and fuses steps where a back end can then go faster.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from chain.work.config.training_config import TrainingConfig
from chain.work.graph.executor import Differentiable, Step
from chain.work.graph.operations.base import Arrays, Call
from chain.work.layers import Conv2d, Dense, Flatten, LeakyRelu, QuantileBins, Relu
from chain.work.layers.linear import FusedDense, Quantize
from chain.work.layers.regularizers import BatchNorm, ChannelStatistics
from chain.work.model.binning import FittedBins, encode_bins
from chain.work.model.parameters import place_parameters
from chain.work.model.scaling import Scaling
from chain.work.numerics.arrays import INT8_LEVELS, INT16_LEVELS, Array

LEVELS = {"standard": INT8_LEVELS, "high": INT16_LEVELS}
# An operation, and the index of the layer whose weights and randomness it takes, if any.
_Link = tuple[Differentiable, int | None]


def lower_for_training(config: TrainingConfig, scaling: Scaling) -> list[Step]:
    links: list[_Link] = []
    for link in _list_links(config, scaling, each_row=False):
        links.append(link)
        match links[-4:]:
            case [(Dense(), index), (Relu() | LeakyRelu() as relu, _), (Quantize(), _), (Dense(), _)]:
                links[-4:-1] = [(FusedDense(relu.slope), index)]
    return _connect(config, links)


def lower_for_inference(
    config: TrainingConfig, scaling: Scaling, batch_norms: Mapping[int, "InferringBatchNorm"]
) -> list[Step]:
    """Values saturate instead of diverging, so that even a ruined model can be scored."""
    links: list[_Link] = []
    for operation, index in _list_links(config, scaling, each_row=True):
        links.append((operation if index is None else batch_norms.get(index, operation), index))
        # Only weights can make a value larger than those that came in.
        if isinstance(operation, Dense | Conv2d | BatchNorm):
            links.append((_Saturate(), None))
    return _connect(config, links)


def _list_links(config: TrainingConfig, scaling: Scaling, each_row: bool) -> Iterator[_Link]:
    layers, quantize = list(enumerate(config.layers)), Quantize(LEVELS[config.precision], each_row)
    offsets, factors = scaling.arrays()
    if bins := config.bins:
        yield _EncodeBins(bins, scaling.unpack_bins(len(bins.counts))), None
        # The bins then enter the model as raw features do, but need no scaling.
        offsets, factors = np.zeros(bins.width, np.float32), np.ones(bins.width, np.float32)
        del layers[0]
    first, layer = next(each for each in layers if not isinstance(each[1], Flatten))
    if isinstance(layer, Dense):
        offsets, factors = (values.repeat(math.prod(config.input_shape[1:])) for values in (offsets, factors))
        yield _RoundFeatures(offsets, factors, quantize), None
        yield layer, first
        layers = [each for each in layers if each[0] > first]
    else:
        yield _ScaleFeatures(offsets, factors), None
    for index, layer in layers:
        if isinstance(layer, Dense | Conv2d):
            yield quantize, None
        yield layer, index


def _connect(config: TrainingConfig, links: list[_Link]) -> list[Step]:
    """Number the values. Everything after the first weight needs a gradient."""
    owners = [place.layer for place in place_parameters(config)]
    steps, x, follows_weight = [], 0, False
    for output, (operation, index) in enumerate(links, 1 + len(owners)):
        weights = [value for value, owner in enumerate(owners, 1) if owner == index]
        needs = (follows_weight, *(True for _ in weights))
        steps.append(Step(operation, (x, *weights), (x,), index or 0, needs, (None,) * len(needs)))
        x, follows_weight = output, any(needs)
    return steps


class _ForwardOnly:
    """An operation that comes before all weights, or that only inference uses."""

    def backward(self, call: Call, gradient: Array) -> Arrays:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _EncodeBins(_ForwardOnly):
    """From raw rows to rows of bins, both on the host."""

    layer: QuantileBins
    fitted: FittedBins

    def forward(self, call: Call, inputs: Arrays) -> Array:
        return encode_bins(self.layer, self.fitted, inputs[0])


@dataclass(frozen=True, eq=False)
class _ScaleFeatures(_ForwardOnly):
    """From raw rows on the host to scaled ones, with the batch on the last axis."""

    offsets: Array
    factors: Array

    def forward(self, call: Call, inputs: Arrays) -> Array:
        rows, *shape = inputs[0].shape
        return call.backend.scale_features(inputs[0], self.offsets, self.factors).reshape(*shape, rows)


@dataclass(frozen=True, eq=False)
class _RoundFeatures(_ScaleFeatures):
    """Scaling, flattening and quantizing in one pass, for a model that starts with a dense layer."""

    quantize: Quantize

    def forward(self, call: Call, inputs: Arrays) -> Array:
        levels, each_row = self.quantize.levels, self.quantize.each_row
        return call.backend.round_features(inputs[0], self.offsets, self.factors, levels, each_row)


class _Saturate(_ForwardOnly):
    """The back end's `saturate`, as a step of inference."""

    def forward(self, call: Call, inputs: Arrays) -> Array:
        return call.backend.saturate(inputs[0])


class InferringBatchNorm(_ForwardOnly):
    """A batch norm outside training. Without given statistics it takes each batch's own, and keeps them."""

    def __init__(self, given: ChannelStatistics | None) -> None:
        self._given = given
        self.measured: list[ChannelStatistics] = []

    def forward(self, call: Call, inputs: Arrays) -> Array:
        if self._given is None:
            self.measured.append(ChannelStatistics.measure(call.backend, inputs[0]))
        return BatchNorm.normalize(call, inputs, self._given or self.measured[-1])
