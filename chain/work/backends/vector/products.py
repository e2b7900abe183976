"""Calls the product kernel in place of the reference: finds how the operands lie, and plans its memory."""

import math
from functools import lru_cache

import numpy as np

from chain.work.backends.instructions import LANES, VECTOR_BYTES
from chain.work.backends.tensor_reference import PreparedOperand, TensorReference
from chain.work.backends.vector.panels import GROUPS, count_groups
from chain.work.backends.vector.product_kernel import KERNELS, TILE_PANELS, Plan
from chain.work.backends.vector.rows import is_writable, shifts
from chain.work.numerics.arrays import Array
from chain.work.numerics.operands import HADAMARD_TERMS, RUN_TERMS

# So many words of the right operand are packed at a time, to stay in the second-level cache.
_BLOCK_WORDS = 1 << 16
# They stand in for the operand that a call lacks.
_NOTHING, _NO_OFFSET = np.empty(0, np.float32), np.zeros(1, np.int64)


class VectorProducts(TensorReference):
    """The products of graphs, for processors with AVX2 or AVX-512 VNNI."""

    def multiply(self, a: Array, b: Array | PreparedOperand, wide: bool, bias: Array, out: Array) -> Array:
        *batch, rows, terms = a.shape
        columns, step = b.shape[-1], _panel_words(terms, wide)
        block = max(_BLOCK_WORDS // (step * TILE_PANELS), 1) * TILE_PANELS * LANES
        a, a_offsets, (a_row_stride, a_term_stride) = _locate(a)
        if isinstance(b, PreparedOperand):
            right, run_step = _checked_panels(b), _count_panels(columns) * step
            b, b_offsets, b_term_stride, b_column_stride = _NOTHING, _NO_OFFSET, 0, 0
        else:
            right, run_step = _aligned_words(_count_panels(min(block, columns)) * step), 0
            b, b_offsets, (b_term_stride, b_column_stride) = _locate(b)
        left_step = step if columns > block else 0
        left = _aligned_words((_count_panels(rows) - 1) * left_step + step)
        strides = a_row_stride, a_term_stride, b_column_stride, b_term_stride
        plan = Plan(
            math.prod(batch), rows, terms, columns, *strides, block, left_step, step, run_step > 0, run_step
        )
        if out is None or not is_writable(out, out.shape):
            out = np.empty((*batch, rows, columns), np.float32)
        operands = a, a_offsets, b, b_offsets, shifts(bias, columns)
        KERNELS[wide](np.array(plan, np.int64), *operands, _stage(terms), left, right, out)
        return out

    def prepare_runs(self, b: Array, wide: bool) -> Array:
        """Every run's panels. A product with no rows, and one block, packs them and does nothing else."""
        (terms, columns), step = b.shape, _panel_words(len(b), wide)
        run_step = _count_panels(columns) * step
        right = _aligned_words(-(-terms // RUN_TERMS) * run_step)
        b, offsets, (term_stride, column_stride) = _locate(b)
        plan = Plan(1, 0, terms, columns, 0, 0, column_stride, term_stride, columns, 0, step, False, run_step)
        operands = _NOTHING, _NO_OFFSET, b, offsets, _NOTHING
        KERNELS[wide](np.array(plan, np.int64), *operands, _stage(terms), right, right, _NOTHING)
        return right


def _count_panels(lines: int) -> int:
    return -(-lines // LANES)


def _panel_words(terms: int, wide: bool) -> int:
    """Runs are equally far apart, although the last may be shorter."""
    return GROUPS + count_groups(min(terms, RUN_TERMS), wide) * LANES


def _checked_panels(b: PreparedOperand) -> Array:
    terms, columns = b.shape
    words = -(-terms // RUN_TERMS) * _count_panels(columns) * _panel_words(terms, b.wide)
    if not isinstance(b.runs, np.ndarray) or b.runs.shape != (words,):
        raise ValueError("an operand was prepared by another back end")
    return b.runs


def _aligned_words(count: int) -> Array:
    """It starts on a cache line, so that no vector straddles two."""
    words = np.empty(count + LANES, np.int32)
    start = -words.ctypes.data % VECTOR_BYTES // words.itemsize
    return words[start : start + count]


def _stage(terms: int) -> Array:
    return _aligned_words((min(terms, RUN_TERMS) + HADAMARD_TERMS) * LANES).view(np.float32)


def _locate(x: Array) -> tuple[Array, Array, tuple[int, ...]]:
    """x, the offset of each of its matrices, and their two strides. It is copied if neither stride is 1."""
    if not x.flags.aligned or x.itemsize not in x.strides[-2:]:
        x = x.copy()
    strides = tuple(stride // x.itemsize for stride in x.strides)
    return x, _matrix_offsets(x.shape[:-2], strides[:-2]), strides[-2:]


@lru_cache(maxsize=64)
def _matrix_offsets(batch: tuple[int, ...], strides: tuple[int, ...]) -> Array:
    offsets = _NO_OFFSET
    for count, stride in zip(batch, strides, strict=True):
        offsets = np.add.outer(offsets, np.arange(count) * stride).ravel()
    return offsets
