"""A recipe's layers on one back end, over one flat vector of weights."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.errors import Reason, require
from chain.work.backends.arrays import INT8_LEVELS, INT16_LEVELS, Array
from chain.work.backends.reference import Backend
from chain.work.layers.base import Context, Parameter, Statistics
from chain.work.noise import random_uniform
from chain.work.recipe import Recipe
from chain.work.rows import Rows
from chain.work.scaling import Scaling


@dataclass(frozen=True)
class Placement:
    """Where a parameter lies in the flat vector, whose indices are those of message maps."""

    layer: int
    parameter: Parameter
    span: slice


def place_parameters(recipe: Recipe) -> list[Placement]:
    placements, start = [], 0
    for index, (layer, shape) in enumerate(zip(recipe.layers, recipe.shapes, strict=False)):
        for parameter in layer.parameters(shape):
            end = start + math.prod(parameter.shape)
            placements.append(Placement(index, parameter, slice(start, end)))
            start = end
    return placements


def initial_weights(recipe: Recipe, seed: bytes) -> NDArray[np.float32]:
    """Xavier's and He's uniform distributions."""
    weights = np.empty(recipe.parameter_count, np.float32)
    for place in place_parameters(recipe):
        parameter = place.parameter
        if parameter.fans is None:
            weights[place.span] = parameter.fill
            continue
        fan = sum(parameter.fans) if recipe.initializer == "xavier" else parameter.fans[0]
        key = hash_of("initial weights", seed, place.layer, parameter.name)
        weights[place.span] = random_uniform(key, math.prod(parameter.shape), math.sqrt(6 / fan))
    return weights


def check_features(recipe: Recipe, features: NDArray[Any]) -> None:
    if features.shape[1:] != recipe.input_shape or features.dtype not in (np.uint8, np.float32):
        found = f"{features.dtype} rows of shape {features.shape[1:]}"
        detail = f"the model takes uint8 or float32 rows of shape {recipe.input_shape}, not {found}"
        require(False, Reason.BAD_FRAGMENT, detail)


def check_rows(recipe: Recipe, rows: Rows) -> None:
    check_features(recipe, rows.features)
    targets = rows.targets
    require(len(rows.features) > 0, Reason.BAD_FRAGMENT, "there are no rows")
    require(targets.shape == rows.features.shape[:1], Reason.BAD_FRAGMENT, "each row needs one target")
    if recipe.classes:
        are_classes = targets.dtype.kind in "iu" and targets.min() >= 0 and targets.max() < recipe.classes
        require(are_classes, Reason.BAD_FRAGMENT, "a target is not one of the model's classes")
    else:
        require(np.isfinite(targets).all(), Reason.BAD_FRAGMENT, "a target is not a finite number")


class Network:
    """Callers write `weights`, and read `gradient` after `backward`."""

    def __init__(self, recipe: Recipe, scaling: Scaling, backend: Backend) -> None:
        self.recipe, self.backend = recipe, backend
        self.weights = backend.zeros((recipe.parameter_count,), "float32")
        self.gradient = backend.zeros((recipe.parameter_count,), "float32")
        self._offsets, self._factors = scaling.arrays()
        self._levels = INT8_LEVELS if recipe.precision == "standard" else INT16_LEVELS
        placements = place_parameters(recipe)
        self._first_trained = placements[0].layer
        self._views: list[tuple[list[Array], list[Array]]] = [([], []) for _ in recipe.layers]
        for place in placements:
            self._views[place.layer][0].append(self.weights[place.span])
            self._views[place.layer][1].append(self.gradient[place.span])

    def forward(self, features: NDArray[Any], noise_key: tuple[object, ...]) -> tuple[Array, list[Context]]:
        """In training. Gives the outputs, [width, rows], and what `backward` needs. May raise Diverged."""
        x, contexts = self._scale(features), []
        for index, layer in enumerate(self.recipe.layers):
            context = Context(self.backend, self._levels, *self._views[index], (*noise_key, index))
            context.needs_input_gradient = index > self._first_trained
            x = layer.forward(context, x)
            contexts.append(context)
        return x, contexts

    def backward(self, contexts: list[Context], gradient: Array) -> None:
        """Uses up `contexts`, so that each layer's activations are freed as soon as it is done."""
        for layer in reversed(self.recipe.layers[self._first_trained :]):
            gradient = layer.backward(contexts.pop(), gradient)

    def infer(
        self, features: NDArray[Any], statistics: Mapping[int, Statistics]
    ) -> tuple[NDArray[np.float32], dict[int, Statistics]]:
        """The outputs, and each batch norm's statistics: those given, or else the batch's own.

        Values saturate instead of diverging, so even a ruined model can be scored. Saturate `weights` first.
        """
        x, used = self._scale(features), {}
        for index, layer in enumerate(self.recipe.layers):
            context = Context(self.backend, self._levels, *self._views[index], None, statistics.get(index))
            x = layer.forward(context, x)
            # Only weights can make a value larger than those that came in.
            if context.weights:
                x = self.backend.saturate(x)
            if context.statistics is not None:
                used[index] = context.statistics
        return self.backend.download(x), used

    def _scale(self, features: NDArray[Any]) -> Array:
        scaled = self.backend.scale_features(features, self._offsets, self._factors)
        return scaled.reshape(*self.recipe.input_shape, len(features))
