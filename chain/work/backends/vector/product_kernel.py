"""A batch of products in one call: round and pack both operands, multiply tiles, and scale the sums back.

For each run of terms, a block of the right operand's panels is packed, and stays in the second-level cache
while every panel of the left operand passes over it. The left panels are packed during the first block.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

from chain.work.backends.instructions import LANES
from chain.work.backends.vector.dots import PortableDots
from chain.work.backends.vector.language import KernelWriter, vector_kernel
from chain.work.backends.vector.overflows import add_overflows
from chain.work.backends.vector.panels import (
    GROUPS,
    STARTS,
    STEPS,
    Lines,
    count_groups,
    find_list,
    pack_narrow_left,
    pack_narrow_right,
    pack_wide,
)
from chain.work.backends.vector.values import FloatPointer, IntPointer, Register, WordPointer
from chain.work.numerics.operands import RUN_TERMS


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


@cache
def build_kernel(dots: type[PortableDots], wide: bool) -> Callable[..., None]:
    def multiply(
        code: KernelWriter,
        sizes: IntPointer,
        a: FloatPointer,
        a_offsets: IntPointer,
        b: FloatPointer,
        b_offsets: IntPointer,
        bias: FloatPointer,
        stage: FloatPointer,
        left: WordPointer,
        right: WordPointer,
        out: FloatPointer,
    ) -> None:
        """The offsets say where each matrix begins. `out` is contiguous, [matrices, rows, columns].

        `stage`, `left` and `right` need one vector more than they hold, since they are aligned first.
        """
        stage, left, right = stage.aligned(), left.aligned(), right.aligned()
        plan = Plan(*(sizes[code.whole(field)] for field in range(len(Plan._fields))))
        with code.loop(0, plan.matrices) as matrix, code.loop(0, plan.terms, RUN_TERMS) as term:
            run = _RunWriter(
                code, dots(), plan, wide, term, stage, bias, out + matrix * plan.rows * plan.columns
            )
            run.write(a + a_offsets[matrix], b + b_offsets[matrix], left, right)

    multiply.__name__ += f"_{dots.__name__}_{'wide' if wide else 'narrow'}"
    return vector_kernel(multiply)


class _RunWriter:
    """Writes the code that adds one run's share to one matrix of the result."""

    def __init__(
        self,
        code: KernelWriter,
        dots: PortableDots,
        plan: Plan,
        wide: bool,
        term: Register,
        stage: FloatPointer,
        bias: FloatPointer,
        out: FloatPointer,
    ) -> None:
        self.code, self.dots, self.plan, self.wide, self.term = code, dots, plan, wide, term
        self.stage, self.bias, self.out = stage, bias, out
        self.terms = code.smaller(plan.terms - term, RUN_TERMS)

    def write(self, a: FloatPointer, b: FloatPointer, left: WordPointer, right: WordPointer) -> None:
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
                with code.loop(first, end, self.dots.tile_panels * LANES) as column:
                    self._multiply_panels(panel, panels, top, column)

    def _lines(
        self,
        matrix: FloatPointer,
        line: Register,
        total: Register,
        line_stride: Register,
        term_stride: Register,
    ) -> Lines:
        first = matrix + line * line_stride + self.term * term_stride
        return Lines(first, total - line, self.terms, line_stride, term_stride)

    def _pack(self, lines: Lines, panel: WordPointer, is_right: bool) -> None:
        if self.wide:
            pack_wide(self.code, self.dots, lines, self.stage, panel)
        elif is_right:
            pack_narrow_right(self.code, lines, self.stage, panel)
        else:
            pack_narrow_left(self.code, self.dots, lines, self.stage, panel)

    def _multiply_panels(
        self, left: WordPointer, panels: WordPointer, top: Register, first: Register
    ) -> None:
        """One left panel by a tile's right ones. A tile that overhangs the last panel takes it twice."""
        code, plan, dots = self.code, self.plan, self.dots
        columns = [first + place * LANES for place in range(dots.tile_panels)]
        rights = [panels + code.smaller(at, plan.columns - 1) // LANES * plan.right_step for at in columns]
        # For each right panel, a vector of sums for each row.
        sums = [code.stack(LANES).as_words() for _ in rights]
        if not self.wide:
            for totals, right in zip(sums, rights, strict=True):
                for lane in range(LANES):
                    (totals + lane * LANES).store((left + STARTS + lane).spread())
                if dots.saturates:
                    add_overflows(code, dots, find_list(left, self.terms), right + GROUPS, totals)
        with code.loop(0, code.smaller(plan.rows - top, LANES), dots.tile_rows) as row:
            # Memory is idle while a tile is multiplied, so it fetches what the next tiles will write.
            for below, column in product(range(dots.tile_rows), columns):
                (self.out + (top + row + below) * plan.columns + column + len(columns) * LANES).prefetch()
            self._multiply_tile(left + row, rights, [totals + row * LANES for totals in sums])
        for totals, right, column in zip(sums, rights, columns, strict=True):
            with code.when(column < plan.columns):
                self._write_result(totals, left, right, top, column)

    def _multiply_tile(self, left: WordPointer, rights: list[WordPointer], sums: list[WordPointer]) -> None:
        """`left` points at the lane of the tile's first row. The sums stay in registers until the end."""
        code, rows = self.code, range(self.dots.tile_rows)
        add = self.dots.add_wide if self.wide else self.dots.add_narrow
        totals = [
            [code.variable(code.words(0) if self.wide else (each + row * LANES).load()) for row in rows]
            for each in sums
        ]
        with code.loop(0, count_groups(self.terms, self.wide) * LANES, LANES) as group:
            vectors = [(right + GROUPS + group).load() for right in rights]
            for row in rows:
                terms = (left + GROUPS + group + row).spread()
                for panel, vector in zip(totals, vectors, strict=True):
                    panel[row].set(add(panel[row].get(), terms, vector))
        for each, panel in zip(sums, totals, strict=True):
            for row in rows:
                (each + row * LANES).store(panel[row].get())

    def _write_result(
        self, sums: WordPointer, left: WordPointer, right: WordPointer, top: Register, column: Register
    ) -> None:
        """Scales the sums of two panels, and adds them to the earlier runs'. The bias comes last."""
        code, plan, count = self.code, self.plan, self.plan.columns - column
        bias = code.where(self.term + RUN_TERMS < plan.terms, -0.0, (self.bias + column).load(count))
        right_steps = (right + STEPS).load().as_floats()
        with code.loop(0, code.smaller(plan.rows - top, LANES)) as row:
            left_step, out = (left + STEPS + row).spread().as_floats(), self.out + (top + row) * plan.columns
            total = code.variable((sums + row * LANES).load().to_floats() * left_step * right_steps)
            with code.when(self.term > 0):
                total.set((out + column).load(count) + total.get())
            (out + column).store(total.get() + bias, count)
