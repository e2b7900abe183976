"""The losses. A model's outputs are few, so even a GPU's come to the host for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.backends.arrays import HOST
from chain.work.backends.reference import FEATURE_LIMIT
from chain.work.recipe import Recipe
from chain.work.scaling import Scaling
from chain.work.softmax import cross_entropy, softmax_parts


@dataclass(frozen=True, eq=False)
class Score:
    # One for each row.
    losses: NDArray[np.float64]
    # Of the mean loss, shaped like the outputs: [width, rows].
    gradient: NDArray[np.float32]


def score_outputs(
    recipe: Recipe, scaling: Scaling, outputs: NDArray[np.float32], targets: NDArray[Any]
) -> Score:
    if recipe.classes:
        return Score(*cross_entropy(HOST, outputs, targets))
    scaled = (targets.astype(np.float64) - scaling.target_offset) / scaling.target_scale
    errors = outputs - HOST.clip(scaled, FEATURE_LIMIT)
    return Score(errors[0] * errors[0], (errors * 2.0 / len(targets)).astype(np.float32))


def class_probabilities(outputs: NDArray[np.float32]) -> NDArray[np.float64]:
    _, exponentials, totals = softmax_parts(HOST, outputs)
    return exponentials / totals
