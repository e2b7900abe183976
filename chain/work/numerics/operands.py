"""How a graph's products round their operands to whole numbers, so that every sum is exact.

A *line* is a row of the left operand or a column of the right one. It is cut into *runs* of up to 1,024
terms, and each run gets a scale of its own. A *narrow* run has 8 bits for each term, and a *wide* one 16.
Here a run of every line is one array, [..., terms, lines].

The functions that choose a scale also run inside the CPU kernels, on vector registers.
"""

import math
from dataclasses import dataclass
from typing import Any

from chain.work.numerics.arrays import INT8_LEVELS, Array, ArrayPrimitives
from chain.work.numerics.elementwise import reciprocal

# So many products of 8-bit numbers add up exactly even in float32.
RUN_TERMS = 1024
HADAMARD_TERMS = 32
# The distances between the pairs that each stage of the transform adds and subtracts.
HADAMARD_DISTANCES = (1, 2, 4, 8, 16)
# The Euclidean length of a wide run. Rounding adds at most 16 to it, so by the Cauchy-Schwarz inequality no
# partial sum of a product reaches 2^30, and 32-bit sums are exact.
WIDE_LENGTH = 32600.0
# A wide run's length is measured on this many levels, so that the sum of the squares fits 31 bits.
_COARSE_LEVELS = 1024.0
# A smaller peak counts as this one, so that a run of zeros has a scale too.
_SMALLEST_PEAK = 1 / (1 << 40)


@dataclass(frozen=True, eq=False)
class PreparedOperand:
    """A right operand [terms, columns] that was rounded once, for many products.

    Only the back end that made it can read `runs`.
    """

    shape: tuple[int, ...]
    wide: bool
    runs: Any


def round_run(arrays: ArrayPrimitives, run: Array, wide: bool) -> tuple[Array, Array]:
    """Whole numbers as float32 [..., terms, lines], and what one of them is worth, [..., 1, lines].

    The step of a line that holds NaN or infinity is NaN, and so is every result that the line is part of.
    """
    run = arrays.copy(run) if wide else _hadamard(arrays, run)
    peak = arrays.largest(abs(run), -2)[..., None, :]
    run = arrays.where(peak < math.inf, run, 0.0)
    if wide:
        coarse = arrays.cast(round_coarsely(arrays, run, coarse_factor(arrays, peak)), "int32")
        squares = arrays.integer_sums((coarse * coarse).swapaxes(-1, -2))[..., None, :]
        factor, step = wide_scale(arrays, peak, arrays.cast(squares, "float32"))
    else:
        factor, step = narrow_scale(arrays, peak)
    run *= factor
    return arrays.rint(run), step


def _hadamard(arrays: ArrayPrimitives, run: Array) -> Array:
    """Mixes each 32 terms, after padding with zeros. That spreads an outlier, which would take all 8 bits.

    Doing it to both operands multiplies their product by 32 and changes nothing else.
    """
    *batch, terms, lines = run.shape
    shape = (*batch, terms + -terms % HADAMARD_TERMS, lines)
    mixed, spare = arrays.zeros(shape, "float32"), arrays.zeros(shape, "float32")
    mixed[..., :terms, :] = run
    for distance in HADAMARD_DISTANCES:
        pairs, results = mixed.reshape(-1, 2, distance * lines), spare.reshape(-1, 2, distance * lines)
        results[:, 0] = pairs[:, 0] + pairs[:, 1]
        results[:, 1] = pairs[:, 0] - pairs[:, 1]
        mixed, spare = spare, mixed
    return mixed


def _floored(arrays: ArrayPrimitives, peak: Array) -> Array:
    return arrays.where(peak > _SMALLEST_PEAK, peak, _SMALLEST_PEAK)


def narrow_scale(arrays: ArrayPrimitives, peak: Array) -> tuple[Array, Array]:
    """The factor that takes the peak to 127, and the step back, which also undoes the transform's gain."""
    floored = _floored(arrays, peak)
    step = floored * (1 / (INT8_LEVELS * math.sqrt(HADAMARD_TERMS)))
    return arrays.divide(arrays.constant(INT8_LEVELS), floored), arrays.where(peak < math.inf, step, math.nan)


def coarse_factor(arrays: ArrayPrimitives, peak: Array) -> Array:
    return arrays.divide(arrays.constant(_COARSE_LEVELS), _floored(arrays, peak))


def round_coarsely(arrays: ArrayPrimitives, x: Array, factor: Array) -> Array:
    """Magnitudes are rounded up, so that a run's length is never underestimated. Zero stays zero."""
    return arrays.rint(abs(x) * factor + 0.5)


def wide_scale(arrays: ArrayPrimitives, peak: Array, squares: Array) -> tuple[Array, Array]:
    """The factor that takes a run to WIDE_LENGTH, and the step back. `squares` sums its coarse terms'."""
    length = arrays.sqrt(arrays.where(squares > 1.0, squares, 1.0))
    factor = coarse_factor(arrays, peak) * arrays.divide(arrays.constant(WIDE_LENGTH), length)
    return factor, arrays.where(peak < math.inf, reciprocal(arrays, factor), math.nan)
