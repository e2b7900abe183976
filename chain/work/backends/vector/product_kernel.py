"""A batch of products in one call: round and pack both operands, multiply tiles, and scale the sums back.

For each run of terms, a block of the right operand's panels is packed, and stays in the second-level cache
while every panel of the left operand passes over it. The left panels are packed during the first block.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from chain.work.backends.instructions import HAS_VNNI, LANES
from chain.work.backends.vector.dots import add_products
from chain.work.backends.vector.language import KernelWriter, vector_kernel
from chain.work.backends.vector.panels import (
    GROUPS,
    STARTS,
    STEPS,
    Lines,
    count_groups,
    pack_narrow,
    pack_wide,
)
from chain.work.backends.vector.values import Floats, Ints, Value, Words
from chain.work.numerics.operands import RUN_TERMS

# A tile's sums fill half of the registers: 16 of AVX-512's 32, or 8 of AVX2's 16.
TILE_ROWS, TILE_PANELS = (8, 2) if HAS_VNNI else (4, 1)


class Plan(NamedTuple):
    """The sizes of a call, which reach the kernel as an array. Strides count floats, and steps words."""

    matrices: Any
    rows: Any
    terms: Any
    columns: Any
    a_row_stride: Any
    a_term_stride: Any
    b_column_stride: Any
    b_term_stride: Any
    # The columns in a block of the right operand.
    block: Any
    # From one panel to the next. The left step is 0 if there is only one block, since no panel is used again.
    left_step: Any
    right_step: Any
    # Whether the right panels are there already. Then each block and each run has panels of its own.
    is_prepared: Any
    run_step: Any


def _build_kernel(wide: bool) -> Callable[..., None]:
    def multiply(
        code: KernelWriter,
        sizes: Ints,
        a: Floats,
        a_offsets: Ints,
        b: Floats,
        b_offsets: Ints,
        bias: Floats,
        stage: Floats,
        left: Words,
        right: Words,
        out: Floats,
    ) -> None:
        """The offsets say where each matrix begins. `out` is contiguous, [matrices, rows, columns]."""
        plan = Plan(*(sizes[code.whole(field)] for field in range(len(Plan._fields))))
        with code.loop(0, plan.matrices) as matrix, code.loop(0, plan.terms, RUN_TERMS) as term:
            run = _RunWriter(code, plan, wide, term, stage, bias, out + matrix * plan.rows * plan.columns)
            run.write(a + a_offsets[matrix], b + b_offsets[matrix], left, right)

    multiply.__name__ += "_wide" if wide else "_narrow"
    return vector_kernel(multiply)


KERNELS = {wide: _build_kernel(wide) for wide in (False, True)}


class _RunWriter:
    """Writes the code that adds one run's share to one matrix of the result."""

    def __init__(
        self,
        code: KernelWriter,
        plan: Plan,
        wide: bool,
        term: Value,
        stage: Floats,
        bias: Floats,
        out: Floats,
    ) -> None:
        self.code, self.plan, self.wide, self.term = code, plan, wide, term
        self.stage, self.bias, self.out = stage, bias, out
        self.terms = code.smaller(plan.terms - term, RUN_TERMS)

    def write(self, a: Floats, b: Floats, left: Words, right: Words) -> None:
        code, plan = self.code, self.plan
        with code.loop(0, plan.columns, plan.block) as first:
            end = code.smaller(first + plan.block, plan.columns)
            # Column c's panel is at panels + c // 16 * right_step.
            skipped = code.where(plan.is_prepared > 0, 0, first // LANES * plan.right_step)
            panels = right + (self.term // RUN_TERMS * plan.run_step - skipped)
            with code.when(plan.is_prepared.equals(0)), code.loop(first, end, LANES) as column:
                lines = self._lines(b, column, plan.columns, plan.b_column_stride, plan.b_term_stride)
                self._pack(lines, panels + column // LANES * plan.right_step, is_right=True)
            with code.loop(0, plan.rows, LANES) as top:
                panel = left + top // LANES * plan.left_step
                with code.when(first.equals(0)):
                    lines = self._lines(a, top, plan.rows, plan.a_row_stride, plan.a_term_stride)
                    self._pack(lines, panel, is_right=False)
                with (
                    code.loop(first, end, TILE_PANELS * LANES) as column,
                    code.loop(top, code.smaller(top + LANES, plan.rows), TILE_ROWS) as row,
                ):
                    self._write_tile(panel + (row - top), panels, row, column)

    def _lines(
        self, matrix: Floats, line: Value, total: Value, line_stride: Value, term_stride: Value
    ) -> Lines:
        first = matrix + line * line_stride + self.term * term_stride
        return Lines(first, total - line, self.terms, line_stride, term_stride)

    def _pack(self, lines: Lines, panel: Words, is_right: bool) -> None:
        if self.wide:
            pack_wide(self.code, lines, self.stage, panel)
        else:
            pack_narrow(self.code, lines, self.stage, panel, is_right)

    def _write_tile(self, left: Words, panels: Words, top: Value, first: Value) -> None:
        """`left` points at the lane of row `top`. A tile that overhangs the last panel takes it twice."""
        code, plan = self.code, self.plan
        columns = [first + place * LANES for place in range(TILE_PANELS)]
        rights = [panels + code.smaller(at, plan.columns - 1) // LANES * plan.right_step for at in columns]
        # Memory is idle while a tile is multiplied, so it fetches what the next tiles will write.
        for row in range(TILE_ROWS):
            for column in columns:
                (self.out + (top + row) * plan.columns + column + TILE_PANELS * LANES).prefetch()
        sums = [[code.variable((left + STARTS + row).spread()) for row in range(TILE_ROWS)] for _ in rights]
        with code.loop(0, count_groups(self.terms, self.wide) * LANES, LANES) as group:
            vectors = [(right + GROUPS + group).load() for right in rights]
            for row in range(TILE_ROWS):
                terms = (left + GROUPS + group + row).spread()
                for totals, vector in zip(sums, vectors, strict=True):
                    totals[row].set(add_products(totals[row].get(), terms, vector, self.wide))
        exact = code.stack(TILE_ROWS * TILE_PANELS)
        for place, total in enumerate(total for totals in sums for total in totals):
            (exact + place * LANES).store(total.get().to_floats())
        for place, (right, column) in enumerate(zip(rights, columns, strict=True)):
            with code.when(column < plan.columns):
                self._write_result(exact + place * TILE_ROWS * LANES, left, right, top, column)

    def _write_result(self, exact: Floats, left: Words, right: Words, top: Value, column: Value) -> None:
        """Scales a tile's sums for one right panel, and adds them to earlier runs'. The bias comes last."""
        code, plan, count = self.code, self.plan, self.plan.columns - column
        bias = code.where(self.term + RUN_TERMS < plan.terms, -0.0, (self.bias + column).load(count))
        right_steps = (right + STEPS).load().as_floats()
        with code.loop(0, code.smaller(plan.rows - top, TILE_ROWS)) as row:
            left_step, out = (left + STEPS + row).spread().as_floats(), self.out + (top + row) * plan.columns
            total = code.variable((exact + row * LANES).load() * left_step * right_steps)
            with code.when(self.term > 0):
                total.set((out + column).load(count) + total.get())
            (out + column).store(total.get() + bias, count)
