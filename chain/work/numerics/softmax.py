"""From a classifier's outputs, [width, rows], to guesses and cross-entropy. `host` is NumPy's primitives."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chain.work.numerics.functions import exp_of_negative, log

if TYPE_CHECKING:
    from chain.work.numerics.arrays import ArrayPrimitives

# Exponentials are at most 1. They are summed as whole multiples of 1 / SOFTMAX_GRID, so in any order.
SOFTMAX_GRID = float(1 << 40)


def class_logits(outputs: NDArray[np.float32]) -> NDArray[np.float32]:
    """The logits, [classes, rows].

    Binary cross-entropy is cross-entropy over two classes, with the logit of class 0 fixed at zero.
    """
    return outputs if len(outputs) > 1 else np.concatenate([np.zeros_like(outputs), outputs])


def guess_classes(outputs: NDArray[np.float32]) -> NDArray[np.intp]:
    """Each row's most likely class. The lowest class wins a tie."""
    return np.asarray(class_logits(outputs).argmax(axis=0))


def softmax_parts(
    host: "ArrayPrimitives", outputs: NDArray[np.float32]
) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.float64]]:
    """The logits less each row's largest, their exponentials, and each row's sum of those."""
    logits = class_logits(outputs)
    shifted = logits - logits.max(axis=0)
    exponentials = exp_of_negative(host, shifted)
    totals = (exponentials * SOFTMAX_GRID).astype(np.int64).sum(axis=0) / SOFTMAX_GRID
    return shifted, exponentials, totals


def cross_entropy(
    host: "ArrayPrimitives", outputs: NDArray[np.float32], targets: NDArray[Any]
) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
    """Each row's loss, and the gradient of their mean."""
    shifted, exponentials, totals = softmax_parts(host, outputs)
    truth = targets, np.arange(len(targets))
    slopes = exponentials / totals
    slopes[truth] -= 1.0
    return log(totals) - shifted[truth], (slopes[-len(outputs) :] / len(targets)).astype(np.float32)
