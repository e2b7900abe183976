"""Metrics that every node reproduces to the last bit."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

MetricName = Literal["accuracy", "loss", "f1", "mae", "rmse", "balanced_accuracy", "auc"]
Metrics = dict[MetricName, float]
# The first release had neither. They are computed only on request, since the AUC sorts the rows.
LATER_METRICS: tuple[MetricName, ...] = ("balanced_accuracy", "auc")


def higher_is_better(name: MetricName) -> bool:
    return name in ("accuracy", "f1", "balanced_accuracy", "auc")


def exact_mean(values: NDArray[np.float64]) -> float:
    """The mean of finite values, summed as integers with as many bits as their count leaves in an int64."""
    if len(values) == 0:
        return 0.0
    shift = 62 - len(values).bit_length() - math.frexp(float(abs(values).max()))[1]
    total = int(np.rint(np.ldexp(values, shift)).astype(np.int64).sum())
    return math.ldexp(total / len(values), -shift)


def compute_accuracy(guesses: NDArray[Any], targets: NDArray[Any]) -> float:
    return int(np.count_nonzero(guesses == targets)) / max(len(targets), 1)


def compute_macro_f1(guesses: NDArray[Any], targets: NDArray[Any], classes: int) -> float:
    """The mean F1 score of the classes that occur among the targets or the guesses."""
    hits = np.bincount(targets[guesses == targets], minlength=classes)
    mentions = np.bincount(targets, minlength=classes) + np.bincount(guesses, minlength=classes)
    return exact_mean(2 * hits[mentions > 0] / mentions[mentions > 0])


def compute_balanced_accuracy(guesses: NDArray[Any], targets: NDArray[Any], classes: int) -> float:
    """The mean recall of the classes that occur among the targets."""
    hits = np.bincount(targets[guesses == targets], minlength=classes)
    counts = np.bincount(targets, minlength=classes)
    return exact_mean(hits[counts > 0] / counts[counts > 0])


def compute_macro_auc(scores: NDArray[np.float64], targets: NDArray[Any]) -> float:
    """The area under the ROC curve of each class that occurs against the rest, as a mean over those.

    `scores` is [classes, rows]. With one class there is no pair of rows to order, and the area is a half.
    """
    present = np.unique(targets)
    if len(present) < 2:
        return 0.5
    return exact_mean(np.array([_compute_auc(scores[kind], targets == kind) for kind in present]))


def _compute_auc(scores: NDArray[np.float64], is_positive: NDArray[np.bool_]) -> float:
    """The share of pairs in which the positive row scores higher. A tie counts half."""
    positives, negatives = scores[is_positive], np.sort(scores[~is_positive])
    beaten, reached = negatives.searchsorted(positives, "left"), negatives.searchsorted(positives, "right")
    return (int(beaten.sum()) + int(reached.sum())) / (2 * len(positives) * len(negatives))


def compute_errors(values: NDArray[Any], targets: NDArray[Any]) -> Metrics:
    errors = values.astype(np.float64) - targets
    return {"rmse": math.sqrt(exact_mean(errors * errors)), "mae": exact_mean(abs(errors))}
