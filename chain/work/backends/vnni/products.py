"""The 8-bit product as Numba kernels: pack both operands, multiply a strip of rows, and finish it in cache.

VNNI multiplies unsigned bytes by signed ones. So 128 is added to the right operand, and each row's sums start
at -128 times the row's own sum. Partial sums may wrap around; the total is exact whenever it fits an int32.
"""

from typing import Any

import numpy as np

from chain.work.backends.arrays import Array
from chain.work.backends.kernels import Float, from_bits, inlined, kernel, magnitude_bits
from chain.work.backends.vnni.instructions import (
    GROUP,
    LANES,
    VECTOR_BYTES,
    interleave,
    multiply_panels,
    offset_panel,
    prefetch,
    transpose,
)

# What is written: the bits of the int32 sums, the reference's `product`, or its `gated_product`.
EXACT, SCALED, GATED = range(3)

# So much of the right operand is packed at a time, to stay in the second-level cache while all rows pass.
_BLOCK_BYTES = 1 << 19
_BLOCK_PANELS = 64
# As plain integers, each would have Numba compile the kernels that take it anew.
_ZERO: Any = np.int64(0)
_ADD_128: Any = np.int64(0x80808080)


@kernel
def multiply(
    a: Array,
    is_a_turned: bool,
    b: Array,
    is_b_turned: bool,
    finish: int,
    steps: Array,
    bias: Array,
    slope: float,
    control: Array,
    out: Array,
) -> float:
    """Gives the peak, if gated. `steps` repeats along a row. `bias` and `control` may be empty."""
    rows, columns = out.shape
    terms = a.shape[0] if is_a_turned else a.shape[1]
    groups = -(-terms // GROUP)
    # One spare vector keeps the panels from sharing the same few sets of a cache.
    panel_bytes = (-(-terms // VECTOR_BYTES) * LANES + 1) * VECTOR_BYTES
    panels = max(min(_BLOCK_BYTES // (terms * LANES), _BLOCK_PANELS, -(-columns // LANES)), 1)
    block, stride = panels * LANES, (panels + 1) * LANES
    # Columns are packed all at once, to read memory in order, and rows a panel at a time.
    left_bytes = (groups | 1) * VECTOR_BYTES if is_a_turned else 0
    left = _allocate(-(-rows // LANES) * left_bytes if is_a_turned else panel_bytes)
    right = _allocate(panels * panel_bytes)
    strip, starts = _allocate(4 * LANES * stride).view(np.int32), _allocate(4 * LANES).view(np.int32)
    column_steps, peak = _allocate(4 * block).view(Float), np.int32(0)
    if is_a_turned:
        _pack_columns(a, _ZERO, rows, _ZERO, left_bytes, left)
    for first in range(0, columns, block):
        width = min(block, columns - first)
        if is_b_turned:
            _pack_rows(b, first, width, _ADD_128, panel_bytes, right)
        else:
            _pack_columns(b, first, width, _ADD_128, panel_bytes, right)
        for i in range(width):
            column_steps[i] = steps[(first + i) % len(steps)] if len(steps) > 1 else steps[0]
        for top in range(0, rows, LANES):
            height, panel = min(LANES, rows - top), top // LANES * left_bytes
            if not is_a_turned:
                _pack_rows(a, top, height, _ZERO, left_bytes, left)
            offset_panel((left, panel), groups, (starts, 0))
            for column in range(0, width, LANES):
                # Memory is idle while the tile is multiplied, so it fetches what the finish will touch.
                for row in range(top, top + height):
                    prefetch((out, row * columns + first + column))
                    if len(control):
                        prefetch((control, row * columns + first + column))
                other = column // LANES * panel_bytes
                multiply_panels((left, panel), (right, other), groups, (starts, 0), (strip, column), stride)
            for row in range(top, top + height):
                exact, result = strip[(row - top) * stride :], out[row, first : first + width]
                shift = bias[row] if len(bias) else Float(0)
                if finish == GATED:
                    controls = control[row, first:] if len(control) else bias[:0]
                    peak = max(peak, _gate(exact, column_steps, shift, Float(slope), controls, result))
                else:
                    _rescale(exact, column_steps, shift, finish == EXACT, result)
    return from_bits(peak)


@inlined
def _rescale(exact: Array, steps: Array, shift: Float, is_exact: bool, out: Array) -> None:
    for i in range(len(out)):
        scaled = Float(exact[i]) * steps[i] + shift
        out[i] = np.int32(exact[i]).view(Float) if is_exact else scaled


@inlined
def _gate(exact: Array, steps: Array, shift: Float, slope: Float, controls: Array, out: Array) -> np.int32:
    peak = np.int32(0)
    for i in range(len(out)):
        scaled = Float(exact[i]) * steps[i] + shift
        gated = scaled if (controls[i] if len(controls) else scaled) > Float(0) else scaled * slope
        out[i] = gated
        peak = max(peak, magnitude_bits(gated))
    return peak


@kernel
def _allocate(size: int) -> Array:
    """Bytes that start on a cache line."""
    spare = np.empty(size + VECTOR_BYTES, np.int8)
    start = -np.int64(spare.ctypes.data) % VECTOR_BYTES
    return spare[start : start + size]


@kernel
def _pack_rows(matrix: Array, first: int, lanes: int, flip: int, panel_bytes: int, out: Array) -> None:
    terms = matrix.shape[1]
    for lane in range(0, lanes, LANES):
        for term in range(0, terms, VECTOR_BYTES):
            source, place = (first + lane) * terms + term, lane // LANES * panel_bytes + term * LANES
            transpose((matrix, source), terms, lanes - lane, terms - term, flip, (out, place))


@kernel
def _pack_columns(matrix: Array, first: int, lanes: int, flip: int, panel_bytes: int, out: Array) -> None:
    terms, width = matrix.shape
    for term in range(0, terms, GROUP):
        for lane in range(0, lanes, LANES):
            source, place = term * width + first + lane, lane // LANES * panel_bytes + term * LANES
            interleave((matrix, source), width, terms - term, lanes - lane, flip, (out, place))
