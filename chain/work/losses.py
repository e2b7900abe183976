"""The losses. A model's outputs are few, so every back end computes these with the same NumPy code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.backends.arrays import Arrays
from chain.work.backends.reference import FEATURE_LIMIT
from chain.work.functions import exp_of_negative, log
from chain.work.recipe import Recipe
from chain.work.scaling import Scaling

_HOST = Arrays()
# Exponentials are at most 1, and are summed as multiples of its inverse.
_SOFTMAX_GRID = float(1 << 40)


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
        losses, slopes = _cross_entropy(class_logits(outputs), targets)
    else:
        scaled = (targets.astype(np.float64) - scaling.target_offset) / scaling.target_scale
        errors = outputs - _HOST.clip(scaled, FEATURE_LIMIT)
        losses, slopes = errors[0] * errors[0], errors * 2.0
    return Score(losses, (slopes[-len(outputs) :] / len(targets)).astype(np.float32))


def class_logits(outputs: NDArray[np.float32]) -> NDArray[np.float32]:
    """Binary cross-entropy is cross-entropy over two classes, with the logit of class 0 fixed at zero."""
    return outputs if len(outputs) > 1 else np.concatenate([np.zeros_like(outputs), outputs])


def guess_classes(outputs: NDArray[np.float32]) -> NDArray[np.intp]:
    """The lowest class wins a tie."""
    return np.asarray(class_logits(outputs).argmax(axis=0))


def class_probabilities(outputs: NDArray[np.float32]) -> NDArray[np.float64]:
    _, exponentials, totals = _softmax_parts(class_logits(outputs))
    return exponentials / totals


def _softmax_parts(
    logits: NDArray[np.float32],
) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.float64]]:
    shifted = logits - logits.max(axis=0)
    exponentials = exp_of_negative(_HOST, shifted)
    totals = (exponentials * _SOFTMAX_GRID).astype(np.int64).sum(axis=0) / _SOFTMAX_GRID
    return shifted, exponentials, totals


def _cross_entropy(
    logits: NDArray[np.float32], targets: NDArray[Any]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    shifted, exponentials, totals = _softmax_parts(logits)
    truth = targets, np.arange(len(targets))
    slopes = exponentials / totals
    slopes[truth] -= 1.0
    return log(totals) - shifted[truth], slopes
