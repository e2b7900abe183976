"""The 8-bit product as a kernel: pack both operands, multiply a strip of rows, and finish it in cache."""

from functools import lru_cache

import numpy as np

from chain.work.backends.compiling import inlined, kernel
from chain.work.backends.instructions import ADD_128, GROUP, HAS_VNNI, LANES, VECTOR_BYTES, prefetch
from chain.work.backends.int8 import avx2, vnni
from chain.work.backends.int8.packing import interleave, transpose
from chain.work.backends.kernels import Float, drain_entry, from_bits, magnitude_bits
from chain.work.numerics.arrays import Array

# The ways to finish a product, by what is written to `out`: the bits of the int32 sums, the reference's
# `product`, its `gated_product`, or the residual of its `drain_products`.
EXACT, SCALED, GATED, DRAINED = range(4)
# The layout of the scratch space: the columns in a block, and then the distance in words between the strip's
# rows, between right panels, and between left panels.
Plan = tuple[int, int, int, int]
# An array, and a position in it.
Place = tuple[Array, int]

# So much of the right operand is packed at a time, to stay in the second-level cache while all rows pass.
_BLOCK_BYTES = 1 << 19
_BLOCK_PANELS = 64
_RIGHT_FLIP = ADD_128 if HAS_VNNI else 0


@lru_cache(maxsize=1024)
def plan_scratch(rows: int, terms: int, columns: int, is_a_turned: bool) -> tuple[Plan, int]:
    """How `multiply` divides its scratch, and how many words that needs."""
    panels = max(min(_BLOCK_BYTES // (terms * LANES), _BLOCK_PANELS, -(-columns // LANES)), 1)
    # An odd count of vectors keeps panels, and the strip's rows, from sharing the same few sets of a cache.
    panel_words, stride = (-(-terms // VECTOR_BYTES) * LANES | 1) * LANES, (panels | 1) * LANES
    # Columns are packed all at once, to read memory in order. Rows are packed as needed, into one panel.
    left_step = (-(-terms // GROUP) | 1) * LANES if is_a_turned else 0
    left_words = -(-rows // LANES) * left_step if is_a_turned else panel_words
    words = LANES + LANES * stride + panels * panel_words + left_words
    return (panels * LANES, stride, panel_words, left_step), words + LANES


@kernel
def multiply(
    a: Array,
    is_a_turned: bool,
    b: Array,
    is_b_turned: bool,
    plan: Plan,
    scratch: Array,
    finish: int,
    steps: Array,
    bias: Array,
    out: Array,
    slope: float,
    control: Array,
    multiplier: float,
    tau: float,
    votes: Array,
) -> float:
    """Multiply int8 `a`, [rows, terms], by int8 `b`, [terms, columns], and finish the sums into `out`.

    Entries are within 127 and there are at most INT32_TERMS terms, so every sum fits an int32. A turned
    operand is given as its transpose. `out` is float32 [rows, columns], `steps` is [columns], and `bias` is
    [rows] or empty. `control` and `votes` are flat, [rows * columns], or empty if unused. Returns the peak if
    the finish is GATED or DRAINED.
    """
    (rows, columns), (block, stride, panel_words, left_step) = out.shape, plan
    groups = -(-(a.shape[0] if is_a_turned else a.shape[1]) // GROUP)
    # Every part starts on a cache line.
    starts = scratch[-np.int64(scratch.ctypes.data) % VECTOR_BYTES // GROUP :]
    strip = starts[LANES:]
    right = strip[LANES * stride :]
    left = right[block // LANES * panel_words :]
    peak = np.int32(0)
    negatives = 0 if HAS_VNNI else _find_negatives(b)
    if is_a_turned:
        _pack_columns(a, 0, rows, 0, left_step, left)
    for first in range(0, columns, block):
        width, block_steps = min(block, columns - first), steps[first:]
        if is_b_turned:
            _pack_rows(b, first, width, _RIGHT_FLIP, panel_words, right)
        else:
            _pack_columns(b, first, width, _RIGHT_FLIP, panel_words, right)
        for top in range(0, rows, LANES):
            height, panel = min(LANES, rows - top), top // LANES * left_step
            if not is_a_turned:
                _pack_rows(a, top, height, 0, 0, left)
            _start_strip((left, panel), groups, (starts, 0))
            for column in range(0, width, LANES):
                # Memory is idle while a tile is multiplied, so it fetches what the finish will touch.
                for row in range(top, top + height):
                    prefetch((out, row * columns + first + column))
                    if len(control):
                        prefetch((control, row * columns + first + column))
                other = right, column // LANES * panel_words
                _multiply_tile((left, panel), other, groups, (starts, 0), negatives, (strip, column), stride)
            for row in range(top, top + height):
                exact, line = strip[(row - top) * stride :], out[row, first : first + width]
                shift, place = bias[row] if len(bias) else Float(0), row * columns + first
                if finish == GATED:
                    peak = _gate(exact, block_steps, shift, Float(slope), control[place:], line, peak)
                elif finish == DRAINED:
                    peak = _drain(
                        exact, block_steps, Float(multiplier), Float(tau), votes[place:], line, peak
                    )
                else:
                    _rescale(exact, block_steps, shift, finish == EXACT, line)
    return from_bits(peak)


@inlined
def _start_strip(left: Place, groups: int, starts: Place) -> None:
    if HAS_VNNI:
        vnni.offset_panel(left, groups, starts)


@inlined
def _multiply_tile(
    left: Place, right: Place, groups: int, starts: Place, negatives: int, out: Place, stride: int
) -> None:
    if HAS_VNNI:
        vnni.multiply_panels(left, right, groups, starts, out, stride)
    else:
        avx2.multiply_panels(left, right, groups, negatives, out, stride)


@inlined
def _find_negatives(matrix: Array) -> int:
    """1 if the matrix has a negative entry, and otherwise 0."""
    for row in range(len(matrix)):
        line, bits = matrix[row], np.int8(0)
        for i in range(len(line)):
            bits = np.int8(bits | line[i])
        if bits < 0:
            return 1
    return 0


@inlined
def _rescale(exact: Array, steps: Array, shift: Float, is_exact: bool, out: Array) -> None:
    for i in range(len(out)):
        scaled = Float(exact[i]) * steps[i] + shift
        out[i] = np.int32(exact[i]).view(Float) if is_exact else scaled


@inlined
def _gate(
    exact: Array, steps: Array, shift: Float, slope: Float, control: Array, out: Array, peak: np.int32
) -> np.int32:
    for i in range(len(out)):
        scaled = Float(exact[i]) * steps[i] + shift
        gated = scaled if (control[i] if len(control) else scaled) > Float(0) else scaled * slope
        out[i], peak = gated, max(peak, magnitude_bits(gated))
    return peak


@inlined
def _drain(
    exact: Array, steps: Array, multiplier: Float, tau: Float, votes: Array, residual: Array, peak: np.int32
) -> np.int32:
    for i in range(len(residual)):
        value = residual[i] + (Float(exact[i]) * steps[i] + Float(0)) * multiplier
        residual[i], votes[i] = drain_entry(value, tau)
        peak = max(peak, magnitude_bits(value))
    return peak


@inlined
def _pack_rows(matrix: Array, first: int, lanes: int, flip: int, step: int, out: Array) -> None:
    terms = matrix.shape[1]
    for lane in range(0, lanes, LANES):
        for term in range(0, terms, VECTOR_BYTES):
            source, place = (first + lane) * terms + term, lane // LANES * step + term // GROUP * LANES
            transpose((matrix, source), terms, lanes - lane, terms - term, flip, (out, place))


@inlined
def _pack_columns(matrix: Array, first: int, lanes: int, flip: int, step: int, out: Array) -> None:
    terms, width = matrix.shape
    for term in range(0, terms, GROUP):
        for lane in range(0, lanes, LANES):
            source, place = term * width + first + lane, lane // LANES * step + term // GROUP * LANES
            interleave((matrix, source), width, terms - term, lanes - lane, flip, (out, place))
