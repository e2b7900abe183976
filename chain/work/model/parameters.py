"""Where each parameter lies in the flat vector of weights, and a layer list's first values."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.work.config.training_config import TrainingConfig
from chain.work.layers.base import Parameter
from chain.work.numerics.noise import random_uniform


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


def list_batch_norms(config: TrainingConfig) -> list[int]:
    """The layers whose statistics a finished model keeps, after its weights."""
    return [index for index, layer in enumerate(config.layers) if layer.keeps_statistics]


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
