"""The reference's `score_classes` as one Numba kernel. In NumPy, the calls cost more than the arithmetic."""

import math

import numpy as np

from chain.work.backends.compiling import inlined, kernel
from chain.work.backends.kernels import Float
from chain.work.numerics.arrays import Array
from chain.work.numerics.functions import EXP_FLOOR, EXP_SERIES, LN2, LN2_HIGH, LN2_LOW
from chain.work.numerics.softmax import SOFTMAX_GRID

_LATER_COEFFICIENTS = EXP_SERIES[1:]


@kernel
def score_classes(logits: Array, targets: Array, scratch: Array, gradient: Array) -> tuple[int, int, int]:
    """Compute softmax cross-entropy, and write the gradient of its mean.

    `logits` and `gradient` are float32 [classes, rows], `targets` is [rows], and `scratch` is float64 [3,
    rows]. Returns the sum of the losses times 2^shift, that shift, and the count of right guesses. The shift
    is chosen as in `exact_mean`, so that the sum fits an int64.
    """
    classes, rows = logits.shape
    for target in targets:
        if not 0 <= target < classes:
            raise IndexError("a target was not checked")
    tops, totals, losses = scratch[0], scratch[1], scratch[2]
    hits, largest = 0, 0.0
    for row in range(rows):
        guess = 0
        for kind in range(1, classes):
            guess = kind if logits[kind, row] > logits[guess, row] else guess
        tops[row] = logits[guess, row]
        hits += guess == targets[row]
    for kind in range(classes):
        for row in range(rows):
            gradient[kind, row] = _exp_of_negative(logits[kind, row] - Float(tops[row]))
    for row in range(rows):
        total = 0
        for kind in range(classes):
            total += int(gradient[kind, row] * Float(SOFTMAX_GRID))
        totals[row] = total / SOFTMAX_GRID
        losses[row] = _log(totals[row]) - (logits[targets[row], row] - Float(tops[row]))
        largest = max(largest, abs(losses[row]))
    for kind in range(classes):
        for row in range(rows):
            gradient[kind, row] = (gradient[kind, row] / totals[row] - (kind == targets[row])) / rows
    shift, total = 62 - math.frexp(float(rows))[1] - math.frexp(largest)[1], 0
    for row in range(rows):
        total += int(np.rint(math.ldexp(losses[row], shift)))
    return total, shift, hits


@inlined
def _exp_of_negative(x: Float) -> Float:
    x = max(Float(EXP_FLOOR), x)
    twos = np.rint(x * Float(1 / LN2))
    rest = x - twos * Float(LN2_HIGH) - twos * Float(LN2_LOW)
    series = Float(EXP_SERIES[0])
    for coefficient in _LATER_COEFFICIENTS:
        series = series * rest + Float(coefficient)
    return Float(series * np.int32((np.int32(twos) + 127) << 23).view(Float))


@inlined
def _log(x: float) -> float:
    twos = math.frexp(x * math.sqrt(0.5))[1]
    near_one = math.ldexp(x, -twos)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    square = ratio * ratio
    series = (((square * (2 / 9) + 2 / 7) * square + 2 / 5) * square + 2 / 3) * square + 2.0
    return series * ratio + twos * LN2
