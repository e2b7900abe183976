"""Numba kernels that go from raw rows, or from a state, to quantized tensors without storing the floats."""

import numpy as np

from chain.work.backends.compiling import inlined, kernel
from chain.work.backends.kernels import Float, from_bits, magnitude_bits, scale_feature
from chain.work.backends.reference import SMALLEST_PEAK
from chain.work.backends.split_tally import read_entry
from chain.work.numerics.arrays import Array
from chain.work.numerics.state import LARGE_ENTRY

_BLOCK = 4096


@inlined
def _factor(peak: np.int32, levels: int) -> Float:
    return Float(levels / max(from_bits(peak), SMALLEST_PEAK))


@kernel
def round_features(
    raw: Array,
    offsets: Array,
    factors: Array,
    levels: int,
    is_each_row: bool,
    peaks: Array,
    out: Array,
    steps: Array,
) -> None:
    """Scale raw features and quantize them to within `levels`, with one step for each row or one for all.

    `raw` and `out` are [rows, features]. `offsets` and `factors` are [features]. `peaks`, which is scratch
    space, and `steps` are [rows].
    """
    rows, features = raw.shape
    overall = np.int32(0)
    for row in range(rows):
        peak = np.int32(0)
        for i in range(features):
            peak = max(peak, magnitude_bits(scale_feature(raw[row, i], offsets[i], factors[i])))
        peaks[row], overall = peak, max(overall, peak)
    for row in range(rows):
        peak = peaks[row] if is_each_row else overall
        factor, steps[row] = _factor(peak, levels), max(from_bits(peak), SMALLEST_PEAK) / levels
        for i in range(features):
            out[row, i] = np.int32(np.rint(scale_feature(raw[row, i], offsets[i], factors[i]) * factor))


@kernel
def round_ahead(
    ahead: tuple[Array, ...],
    spans: Array,
    levels: int,
    hints: Array,
    integers: Array,
    peaks: Array,
    others: Array,
) -> None:
    """Compute the look-ahead weights, and quantize each matrix among them to within `levels`.

    The arrays in `ahead`, `integers` and `others` are [parameters]. `spans` is [matrices, 2]: each matrix's
    start and end, ascending. Weights within a span go to `integers`, and those between spans to `others` as
    floats. `hints` and `peaks` are [matrices].

    Quantizing needs the matrix's peak first, but one pass over memory usually does: the peak seldom leaves
    the block that held it the time before, which `hints` remembers. So quantize by that block's peak, and
    start again if a larger one turned up.
    """
    origin, small, wide, step, residual, rate = ahead
    done = 0
    for matrix in range(len(spans) + 1):
        start = spans[matrix, 0] if matrix < len(spans) else len(origin)
        for i in range(np.uint64(done), np.uint64(start)):
            others[i] = origin[i] - (Float(read_entry(small, wide, i)) * step + residual[i] * rate)
        if matrix == len(spans):
            break
        done = spans[matrix, 1]
        hint = min(max(hints[matrix], start), done)
        blocks, peak, guess = range(hint, hint + 1, _BLOCK), np.int32(0), np.int32(-1)
        while True:
            factor = _factor(peak, levels) if guess >= 0 else Float(0)
            for first in blocks:
                found = _round_block(ahead, first, done, factor, integers)
                if found > peak:
                    peak, hints[matrix] = found, first
            if peak == guess:
                break
            blocks, guess = range(start, done, _BLOCK), peak
        peaks[matrix] = from_bits(peak)


@inlined
def _round_block(ahead: tuple[Array, ...], first: int, end: int, factor: Float, out: Array) -> np.int32:
    """Quantize one block of look-ahead weights by `factor`, and return the bits of its peak.

    The first loop reads only the tally's bytes. The second runs only if one of them marks a large entry.
    """
    origin, small, wide, step, residual, rate = ahead
    block, peak, lowest = (
        range(np.uint64(first), np.uint64(min(first + _BLOCK, end))),
        np.int32(0),
        np.int32(0),
    )
    for i in block:
        weight = origin[i] - (Float(small[i]) * step + residual[i] * rate)
        peak, lowest = max(peak, magnitude_bits(weight)), min(lowest, np.int32(small[i]))
        out[i] = np.int32(np.rint(weight * factor))
    if lowest == LARGE_ENTRY:
        peak = np.int32(0)
        for i in block:
            weight = origin[i] - (Float(read_entry(small, wide, i)) * step + residual[i] * rate)
            peak = max(peak, magnitude_bits(weight))
            out[i] = np.int32(np.rint(weight * factor))
    return peak
