"""Running a training config's layers on one back end, over one flat vector of weights."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.errors import Reason, require
from chain.work.backends.reference import Backend
from chain.work.config.training_config import TrainingConfig
from chain.work.layers import Dense, Flatten, Layer, LeakyRelu, Relu
from chain.work.layers.base import ChannelStatistics, FusedRelu, LayerPass, Parameter
from chain.work.model.scaling import Scaling
from chain.work.numerics.arrays import INT8_LEVELS, INT16_LEVELS, Array
from chain.work.numerics.noise import random_uniform
from chain.work.numerics.quantized import Factors, MatrixLayout, QuantizedTensor
from chain.work.numerics.rows import Rows


@dataclass(frozen=True)
class ParameterSlice:
    """Where a parameter lies in the flat vector, whose indices are those of message maps."""

    layer: int
    parameter: Parameter
    span: slice


def place_parameters(config: TrainingConfig) -> list[ParameterSlice]:
    placements, start = [], 0
    for index, (layer, shape) in enumerate(zip(config.layers, config.shapes, strict=False)):
        for parameter in layer.parameters(shape):
            end = start + math.prod(parameter.shape)
            placements.append(ParameterSlice(index, parameter, slice(start, end)))
            start = end
    return placements


def initial_weights(config: TrainingConfig, seed: bytes) -> NDArray[np.float32]:
    """Draw the first weights from the task's seed, by Xavier's or He's uniform distribution."""
    weights = np.empty(config.parameter_count, np.float32)
    for place in place_parameters(config):
        parameter = place.parameter
        if parameter.fans is None:
            weights[place.span] = parameter.fill
            continue
        fan = sum(parameter.fans) if config.initializer == "xavier" else parameter.fans[0]
        key = hash_of("initial weights", seed, place.layer, parameter.name)
        weights[place.span] = random_uniform(key, math.prod(parameter.shape), math.sqrt(6 / fan))
    return weights


def check_features(config: TrainingConfig, features: NDArray[Any]) -> None:
    types = (config.graph_model.checked_graph.input.dtype,) if config.graph_model else ("uint8", "float32")
    if features.shape[1:] != config.input_shape or features.dtype not in types:
        found = f"{features.dtype} rows of shape {features.shape[1:]}"
        detail = f"the model takes {' or '.join(types)} rows of shape {config.input_shape}, not {found}"
        require(False, Reason.BAD_FRAGMENT, detail)


def check_rows(config: TrainingConfig, rows: Rows) -> None:
    check_features(config, rows.features)
    targets = rows.targets
    require(len(rows.features) > 0, Reason.BAD_FRAGMENT, "there are no rows")
    require(targets.shape == rows.features.shape[:1], Reason.BAD_FRAGMENT, "each row needs one target")
    if config.loss == "next_token":
        ids = rows.features[:, 0]
        are_known = ids.min() >= 0 and ids.max() < config.shapes[-1][-1]
        require(are_known, Reason.BAD_FRAGMENT, "a token is not in the model's vocabulary")
    if config.classes:
        are_classes = targets.dtype.kind in "iu" and targets.min() >= 0 and targets.max() < config.classes
        require(are_classes, Reason.BAD_FRAGMENT, "a target is not one of the model's classes")
    else:
        require(np.isfinite(targets).all(), Reason.BAD_FRAGMENT, "a target is not a finite number")


def _find_fused_relus(layers: Sequence[Layer]) -> dict[int, float]:
    """The position and slope of each ReLU or leaky ReLU that lies between two dense layers."""
    triples = enumerate(zip(layers, layers[1:], layers[2:], strict=False), 1)
    return {
        index: layer.slope
        for index, (before, layer, after) in triples
        if isinstance(before, Dense) and isinstance(layer, Relu | LeakyRelu) and isinstance(after, Dense)
    }


class LayerExecutor:
    """Runs a model's layers forward and backward, and owns the flat vectors of weights and gradient.

    Callers write `weights` or call `look_ahead`, and read `gradient` after `backward`.
    """

    def __init__(self, config: TrainingConfig, scaling: Scaling, backend: Backend) -> None:
        self.config, self.backend = config, backend
        self.weights = backend.zeros((config.parameter_count,), "float32")
        self.gradient = backend.zeros((config.parameter_count,), "float32")
        self._levels = INT8_LEVELS if config.precision == "standard" else INT16_LEVELS
        placements = place_parameters(config)
        self._first_trained = placements[0].layer
        self._views: list[tuple[list[Array], list[Array]]] = [([], []) for _ in config.layers]
        for place in placements:
            self._views[place.layer][0].append(self.weights[place.span])
            self._views[place.layer][1].append(self.gradient[place.span])
        matrices = [place for place in placements if len(place.parameter.shape) > 1]
        shapes = [(place.parameter.shape[0], math.prod(place.parameter.shape[1:])) for place in matrices]
        self.matrices = MatrixLayout([place.span.start for place in matrices], shapes)
        self._matrix_layers = [place.layer for place in matrices]
        self._fused_relus = _find_fused_relus(config.layers)
        # A dense layer that comes first, or after nothing but flattening, gets its features quantized
        # already.
        first = next(index for index, layer in enumerate(config.layers) if not isinstance(layer, Flatten))
        self._rounds_features = isinstance(config.layers[first], Dense)
        self._layers = list(enumerate(config.layers))[first if self._rounds_features else 0 :]
        repeats = math.prod(config.input_shape[1:]) if self._rounds_features else 1
        self._offsets, self._factors = (values.repeat(repeats) for values in scaling.arrays())

    def look_ahead(
        self, origin: Array, tally: Array, step: float, residual: Array, rate: float
    ) -> dict[int, QuantizedTensor]:
        """Compute the look-ahead weights. May raise Diverged.

        The matrices are returned quantized, by layer index, for `forward`. The rest go into `weights`.
        """
        ahead = origin, tally, step, residual, rate, self.weights
        rounded = self.backend.round_ahead(*ahead, self.matrices, self._levels)
        return dict(zip(self._matrix_layers, rounded, strict=True))

    def forward(
        self,
        features: NDArray[Any],
        noise_key: tuple[object, ...],
        matrices: Mapping[int, QuantizedTensor] | None = None,
    ) -> tuple[Array, list[tuple[Layer, LayerPass]]]:
        """Run the forward pass of training. May raise Diverged.

        Returns the outputs, [width, rows], and the tape: each layer that `backward` must visit, with what it
        saved. `noise_key` decides the dropout masks.
        """
        x, tape, fused_relu = self._prepare(features, each_row=False), [], None
        for index, layer in self._layers:
            if index in self._fused_relus:
                continue
            layer_pass = self._make_pass(index, (*noise_key, index), matrices or {})
            layer_pass.needs_input_gradient = index > self._first_trained
            layer_pass.is_input_rounded |= fused_relu is not None
            layer_pass.before = fused_relu
            layer_pass.after = fused_relu = (
                FusedRelu(self._fused_relus[index + 1]) if index + 1 in self._fused_relus else None
            )
            x = layer.forward(layer_pass, x)
            if index >= self._first_trained:
                tape.append((layer, layer_pass))
        return x, tape

    def backward(
        self, tape: list[tuple[Layer, LayerPass]], gradient: Array, leaves_factors: bool = False
    ) -> list[Factors]:
        """Run the backward pass from the loss's gradient at the outputs, and fill `self.gradient`.

        It uses up `tape`, so that each layer's activations are freed as soon as it is done. With
        `leaves_factors`, each matrix's gradient is not multiplied out, and its two factors are returned.
        """
        factors = []
        while tape:
            layer, layer_pass = tape.pop()
            layer_pass.leaves_factors = leaves_factors
            gradient = layer.backward(layer_pass, gradient)
            if layer_pass.factors is not None:
                factors.append(layer_pass.factors)
        return factors[::-1]

    def infer(
        self, batches: Iterable[NDArray[Any]], statistics: Mapping[int, ChannelStatistics]
    ) -> Iterator[tuple[NDArray[np.float32], dict[int, ChannelStatistics]]]:
        """For each batch, the outputs and each batch norm's statistics: those given, or else the batch's own.

        Values saturate instead of diverging, so even a ruined model can be scored. Saturate `weights` first.
        """
        matrices: dict[int, QuantizedTensor] = {}
        for features in batches:
            x, used = self._prepare(features, each_row=True), {}
            for index, layer in self._layers:
                layer_pass = self._make_pass(index, None, matrices)
                layer_pass.statistics = statistics.get(index)
                x = layer.forward(layer_pass, x)
                # Only weights can make a value larger than those that came in.
                if layer_pass.weights:
                    x = self.backend.saturate(x)
                if layer_pass.matrix is not None:
                    matrices[index] = layer_pass.matrix
                if layer_pass.statistics is not None:
                    used[index] = layer_pass.statistics
            yield self.backend.download(x), used

    def _make_pass(
        self, index: int, noise_key: tuple[object, ...] | None, matrices: Mapping[int, QuantizedTensor]
    ) -> LayerPass:
        layer_pass = LayerPass(self.backend, self._levels, *self._views[index], noise_key)
        layer_pass.matrix = matrices.get(index)
        layer_pass.is_input_rounded = self._rounds_features and index == self._first_trained
        return layer_pass

    def _prepare(self, features: NDArray[Any], each_row: bool) -> Array:
        if self._rounds_features:
            return self.backend.round_features(features, self._offsets, self._factors, self._levels, each_row)
        scaled = self.backend.scale_features(features, self._offsets, self._factors)
        return scaled.reshape(*self.config.input_shape, len(features))
