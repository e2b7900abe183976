"""The kernels that work along rows, or entry by entry. Matrices are contiguous, [rows, width].

A kernel that sums along rows takes `scratch`: one vector for each 256 entries of a row, and one more.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from chain.work.backends.instructions import LANES
from chain.work.backends.tensor_reference import SUM_GROUP
from chain.work.backends.vector.language import KernelWriter, vector_kernel
from chain.work.backends.vector.values import FloatPointer, IntPointer, Real, Register, Whole
from chain.work.numerics.adam import AdamFactors, adam_step
from chain.work.numerics.dropout import DropoutMask, drop_entries
from chain.work.numerics.elementwise import UNARY_FUNCTIONS, reciprocal, vanishing_exp

# The others are rare in large arrays, and are left to the reference.
KERNEL_FUNCTIONS = ("gelu", "gelu_tanh", "silu", "sigmoid", "tanh", "relu", "exp", "erf")


class _Span:
    """Up to 16 neighbouring entries, at the same place in every array."""

    def __init__(self, code: KernelWriter, start: Register, width: Register) -> None:
        self.code, self.start, self.count = code, start, width - start

    def read(self, array: FloatPointer) -> Register:
        return (array + self.start).load(self.count)

    def write(self, array: FloatPointer, vector: Register) -> None:
        (array + self.start).store(vector, self.count)

    def pad(self, vector: Register, filler: float) -> Register:
        """Replaces the lanes beyond the end of the row."""
        return self.code.where(
            self.code.lane_numbers() < self.code.smaller(self.count, LANES), vector, filler
        )


@contextmanager
def _spans(code: KernelWriter, width: Register) -> Iterator[_Span]:
    with code.loop(0, width, LANES) as start:
        yield _Span(code, start, width)


def _fold_lanes(vector: Register, combine: Callable[[Register, Register], Register]) -> Register:
    """Combines the two halves, then the halves of that, and so on. Every lane ends with the result."""
    for distance in 8, 4, 2, 1:
        vector = combine(vector, vector.shuffle(vector, [lane ^ distance for lane in range(LANES)]))
    return vector


def _sum_groups(
    code: KernelWriter, count: Register, term: Callable[[Register], Register], totals: FloatPointer
) -> Register:
    """One level of the reference's `sum_first`, over `count` vectors. Gives the count of totals."""
    groups = (count + (SUM_GROUP - 1)) // SUM_GROUP
    with code.loop(0, groups) as group:
        total = code.variable(code.constant(0.0))
        with code.loop(group * SUM_GROUP, code.smaller((group + 1) * SUM_GROUP, count)) as place:
            total.set(total.get() + term(place))
        (totals + group * LANES).store(total.get())
    return groups


def _sum_row(
    code: KernelWriter, width: Register, term: Callable[[_Span], Register], scratch: FloatPointer
) -> Register:
    """The reference's `sum_last` of the terms, in every lane. The width must not be 0."""

    def padded_term(place: Register) -> Register:
        span = _Span(code, place * LANES, width)
        return span.pad(term(span), 0.0)

    count = code.variable(_sum_groups(code, (width + (LANES - 1)) // LANES, padded_term, scratch))
    with code.repeat_while(lambda: count.get() > 1):
        count.set(_sum_groups(code, count.get(), lambda place: (scratch + place * LANES).load(), scratch))
    return _fold_lanes(scratch.load(), lambda a, b: a + b)


@vector_kernel
def sum_rows(
    code: KernelWriter,
    x: FloatPointer,
    rows: Whole,
    width: Whole,
    is_squared: Whole,
    scratch: FloatPointer,
    out: FloatPointer,
) -> None:
    with code.loop(0, rows) as row:

        def term(span: _Span) -> Register:
            entries = span.read(x + row * width)
            return code.where(is_squared > 0, entries * entries, entries)

        (out + row).store_first(_sum_row(code, width, term, scratch))


@vector_kernel
def sum_row_groups(code: KernelWriter, x: FloatPointer, rows: Whole, width: Whole, out: FloatPointer) -> None:
    """One level of `sum_first`: a row of `out` for each 16 rows of x."""
    with code.loop(0, rows, SUM_GROUP) as top, _spans(code, width) as span:
        total = code.variable(code.constant(0.0))
        with code.loop(top, code.smaller(top + SUM_GROUP, rows)) as row:
            total.set(total.get() + span.read(x + row * width))
        span.write(out + top // SUM_GROUP * width, total.get())


@vector_kernel
def scatter_add(
    code: KernelWriter,
    values: FloatPointer,
    rows: Whole,
    width: Whole,
    indices: IntPointer,
    out: FloatPointer,
) -> None:
    with code.loop(0, rows) as row, _spans(code, width) as span:
        total = out + indices[row] * width
        span.write(total, span.read(total) + span.read(values + row * width))


@vector_kernel
def softmax(
    code: KernelWriter,
    x: FloatPointer,
    rows: Whole,
    width: Whole,
    scratch: FloatPointer,
    y: FloatPointer,
    shifts: FloatPointer,
    totals: FloatPointer,
) -> None:
    def larger(a: Register, b: Register) -> Register:
        return code.where((a > b) | a.is_nan(), a, b)

    with code.loop(0, rows) as row:
        line, out, peaks = x + row * width, y + row * width, code.variable(code.constant(-math.inf))
        with _spans(code, width) as span:
            peaks.set(larger(span.pad(span.read(line), -math.inf), peaks.get()))
        largest = _fold_lanes(peaks.get(), larger) + 0.0
        shift = code.where(largest.equals(-math.inf), 0.0, largest)

        def exponential(span: _Span) -> Register:
            value: Register = vanishing_exp(code, span.read(line) - shift)
            span.write(out, value)
            return value

        total = _sum_row(code, width, exponential, scratch)
        gain = reciprocal(code, code.where(total.equals(0.0), 1.0, total))
        with _spans(code, width) as span:
            span.write(out, span.read(out) * gain)
        (shifts + row).store_first(shift)
        (totals + row).store_first(total)


@vector_kernel
def softmax_gradient(
    code: KernelWriter,
    y: FloatPointer,
    rows: Whole,
    width: Whole,
    dy: FloatPointer,
    scratch: FloatPointer,
    dx: FloatPointer,
) -> None:
    with code.loop(0, rows) as row:
        shares, slopes = y + row * width, dy + row * width
        mean = _sum_row(code, width, lambda span: span.read(shares) * span.read(slopes), scratch)
        with _spans(code, width) as span:
            span.write(dx + row * width, (span.read(slopes) - mean) * span.read(shares))


@vector_kernel
def layer_norm(
    code: KernelWriter,
    x: FloatPointer,
    rows: Whole,
    width: Whole,
    weight: FloatPointer,
    bias: FloatPointer,
    inverse_width: Real,
    epsilon: Real,
    scratch: FloatPointer,
    y: FloatPointer,
    normalized: FloatPointer,
    inverse_stds: FloatPointer,
) -> None:
    with code.loop(0, rows) as row:
        line = x + row * width
        mean = _sum_row(code, width, lambda span: span.read(line), scratch) * inverse_width

        def square(span: _Span) -> Register:
            centred = span.read(line) - mean
            return centred * centred

        variance = _sum_row(code, width, square, scratch) * inverse_width
        inverse_std = reciprocal(code, code.sqrt(variance + epsilon))
        (inverse_stds + row).store_first(inverse_std)
        with _spans(code, width) as span:
            value = (span.read(line) - mean) * inverse_std
            span.write(normalized + row * width, value)
            span.write(y + row * width, value * span.read(weight) + span.read(bias))


@vector_kernel
def layer_norm_gradient(
    code: KernelWriter,
    dy: FloatPointer,
    rows: Whole,
    width: Whole,
    normalized: FloatPointer,
    inverse_stds: FloatPointer,
    weight: FloatPointer,
    inverse_width: Real,
    scratch: FloatPointer,
    dx: FloatPointer,
) -> None:
    with code.loop(0, rows) as row:
        line, inverse_std = normalized + row * width, (inverse_stds + row).spread()

        def slope(span: _Span) -> Register:
            return span.read(dy + row * width) * span.read(weight)

        mean = _sum_row(code, width, slope, scratch) * inverse_width
        along = _sum_row(code, width, lambda span: slope(span) * span.read(line), scratch) * inverse_width
        with _spans(code, width) as span:
            span.write(dx + row * width, (slope(span) - mean - span.read(line) * along) * inverse_std)


@vector_kernel
def unary(code: KernelWriter, function: Whole, x: FloatPointer, count: Whole, y: FloatPointer) -> None:
    """`function` is a position in KERNEL_FUNCTIONS."""
    for position, name in enumerate(KERNEL_FUNCTIONS):
        with code.when(function.equals(position)), _spans(code, count) as span:
            span.write(y, UNARY_FUNCTIONS[name].value(code, span.read(x)))


@vector_kernel
def unary_gradient(
    code: KernelWriter, function: Whole, x: FloatPointer, count: Whole, dy: FloatPointer, dx: FloatPointer
) -> None:
    for position, name in enumerate(KERNEL_FUNCTIONS):
        with code.when(function.equals(position)), _spans(code, count) as span:
            span.write(dx, UNARY_FUNCTIONS[name].gradient(code, span.read(x), span.read(dy)))


@vector_kernel
def dropout(
    code: KernelWriter,
    x: FloatPointer,
    count: Whole,
    first_word: Whole,
    second_word: Whole,
    threshold: Whole,
    gain: Real,
    y: FloatPointer,
) -> None:
    mask = DropoutMask._make((first_word, second_word, threshold, gain))
    with _spans(code, count) as span:
        span.write(y, drop_entries(code, span.read(x), code.lane_numbers() + span.start, mask))


@vector_kernel
def adam(
    code: KernelWriter,
    gradient: FloatPointer,
    count: Whole,
    means: FloatPointer,
    squares: FloatPointer,
    factors: FloatPointer,
    weights: FloatPointer,
    has_decay: Whole,
    decay: Real,
    out: FloatPointer,
) -> None:
    """`factors` holds the fields of AdamFactors. `weights` are read only if they decay."""
    spread = AdamFactors._make((factors + field).spread() for field in range(len(AdamFactors._fields)))
    with _spans(code, count) as span:
        step, mean, square = adam_step(
            code, span.read(gradient), span.read(means), span.read(squares), spread
        )
        span.write(means, mean)
        span.write(squares, square)
        direction = code.variable(step)
        with code.when(has_decay > 0):
            direction.set(step + span.read(weights) * decay)
        span.write(out, direction.get())
