"""Calls the product kernel in place of the reference: finds how the operands lie, and plans its memory."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from chain.work.backends.instructions import LANES, VECTOR_BYTES
from chain.work.backends.tensor_reference import PreparedOperand, TensorReference
from chain.work.backends.vector.dots import PortableDots
from chain.work.backends.vector.overflows import count_list_words
from chain.work.backends.vector.panels import GROUPS, count_groups
from chain.work.backends.vector.product_kernel import Plan, build_kernel
from chain.work.backends.vector.rows import is_writable, shifts
from chain.work.numerics.arrays import Array
from chain.work.numerics.operands import HADAMARD_TERMS, RUN_TERMS

# So many words of the right operand are packed at a time, to stay in the second-level cache.
_BLOCK_WORDS = 1 << 16
# They stand in for the operand that a call lacks.
_NOTHING, _NO_OFFSET = np.empty(0, np.float32), np.zeros(1, np.int64)


class _Call(NamedTuple):
    """What a call of the kernel needs beside the arrays' contents. The last three count words of scratch."""

    plan: Array
    a_offsets: Array
    b_offsets: Array
    stage: int
    left: int
    right: int


class VectorProducts(TensorReference):
    """The products of graphs, on any CPU. A subclass may name faster instructions in `dots`."""

    dots = PortableDots

    def multiply(self, a: Array, b: Array | PreparedOperand, wide: bool, bias: Array, out: Array) -> Array:
        a, shape = _readable(a), (*a.shape[:-1], b.shape[-1])
        if isinstance(b, PreparedOperand):
            call = _plan_call(self.dots, wide, a.shape, a.strides, shape[-1], None)
            right, b = _checked_panels(b), _NOTHING
        else:
            b = _readable(b)
            call = _plan_call(self.dots, wide, a.shape, a.strides, shape[-1], b.strides)
            right = _scratch(call.right)
        if out is None or not is_writable(out, out.shape):
            out = np.empty(shape, np.float32)
        operands = a, call.a_offsets, b, call.b_offsets, shifts(bias, shape[-1])
        scratch = _scratch(call.stage, np.float32), _scratch(call.left), right
        build_kernel(self.dots, wide)(call.plan, *operands, *scratch, out)
        return out

    def prepare_runs(self, b: Array, wide: bool) -> Array:
        """Every run's panels. A product with no rows, and one block, packs them and does nothing else."""
        b, (terms, columns), step = _readable(b), b.shape, _panel_words(len(b), wide)
        run_step = _count_panels(columns) * step
        right, stage = _scratch(-(-terms // RUN_TERMS) * run_step), _scratch(_stage_words(terms), np.float32)
        right = right[-right.ctypes.data % VECTOR_BYTES // right.itemsize :][: len(right) - LANES]
        term_stride, column_stride = _in_floats(b.strides)
        plan = Plan(1, 0, terms, columns, 0, 0, column_stride, term_stride, columns, 0, step, False, run_step)
        operands = _NOTHING, _NO_OFFSET, b, _NO_OFFSET, _NOTHING
        build_kernel(self.dots, wide)(np.array(plan, np.int64), *operands, stage, right, right, _NOTHING)
        return right


@lru_cache(maxsize=128)
def _plan_call(
    dots: type[PortableDots],
    wide: bool,
    a_shape: tuple[int, ...],
    a_strides: tuple[int, ...],
    columns: int,
    b_strides: tuple[int, ...] | None,
) -> _Call:
    """A prepared right operand has no strides."""
    *batch, rows, terms = a_shape
    step, is_prepared = _panel_words(terms, wide), b_strides is None
    block = max(_BLOCK_WORDS // (step * dots.tile_panels), 1) * dots.tile_panels * LANES
    left_words = step + (dots.saturates and not wide) * count_list_words(step // LANES)
    left_step = left_words if columns > block else 0
    *a_batch, a_row, a_term = _in_floats(a_strides)
    *b_batch, b_term, b_column = _in_floats(b_strides or (0,) * len(a_shape))
    sizes = math.prod(batch), rows, terms, columns, a_row, a_term, b_column, b_term
    plan = Plan(*sizes, block, left_step, step, is_prepared, is_prepared * _count_panels(columns) * step)
    return _Call(
        np.array(plan, np.int64),
        _matrix_offsets(batch, a_batch),
        _matrix_offsets(batch, b_batch),
        stage=_stage_words(terms),
        left=(_count_panels(rows) - 1) * left_step + left_words,
        right=_count_panels(min(block, columns)) * step,
    )


def _count_panels(lines: int) -> int:
    return -(-lines // LANES)


def _panel_words(terms: int, wide: bool) -> int:
    """Runs are equally far apart, although the last may be shorter."""
    return GROUPS + count_groups(min(terms, RUN_TERMS), wide) * LANES


def _stage_words(terms: int) -> int:
    return (min(terms, RUN_TERMS) + HADAMARD_TERMS) * LANES


def _checked_panels(b: PreparedOperand) -> Array:
    terms, columns = b.shape
    words = -(-terms // RUN_TERMS) * _count_panels(columns) * _panel_words(terms, b.wide)
    if not isinstance(b.runs, np.ndarray) or b.runs.shape != (words,) or b.runs.ctypes.data % VECTOR_BYTES:
        raise ValueError("an operand was prepared by another back end")
    return b.runs


def _scratch(words: int, dtype: type = np.int32) -> Array:
    """With room for the kernel to align it."""
    return np.empty(words + LANES, dtype)


def _readable(x: Array) -> Array:
    """x itself if the rows or the columns of its matrices are contiguous, or else a copy."""
    return x if x.flags.aligned and x.itemsize in x.strides[-2:] else x.copy()


def _in_floats(strides: tuple[int, ...]) -> list[int]:
    return [stride // 4 for stride in strides]


def _matrix_offsets(batch: list[int], strides: list[int]) -> Array:
    offsets = _NO_OFFSET
    for count, stride in zip(batch, strides, strict=True):
        offsets = np.add.outer(offsets, np.arange(count) * stride).ravel()
    return offsets
