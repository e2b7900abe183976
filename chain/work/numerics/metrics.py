"""Metrics that every node reproduces to the last bit."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

MetricName = Literal["accuracy", "loss", "f1", "mae", "rmse"]
Metrics = dict[MetricName, float]


def higher_is_better(name: MetricName) -> bool:
    return name in ("accuracy", "f1")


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


def compute_errors(values: NDArray[Any], targets: NDArray[Any]) -> Metrics:
    errors = values.astype(np.float64) - targets
    return {"rmse": math.sqrt(exact_mean(errors * errors)), "mae": exact_mean(abs(errors))}
