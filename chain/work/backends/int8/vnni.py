"""A tile of the product with AVX-512 VNNI, which multiplies unsigned bytes by signed ones.

To make the right operand unsigned, 128 is added to it. To cancel that, each row's sums start at -128 times
the row's own sum. Partial sums may wrap around; the total is exact whenever it fits an int32.
"""

from chain.work.backends.instructions import (
    ADD_128,
    LANES,
    WORD,
    WORDS,
    Value,
    VectorCodeWriter,
    instruction,
    vnni_dot,
)


@instruction
def offset_panel(code: VectorCodeWriter, panel: Value, groups: Value, out: Value) -> None:
    """Write where each lane's sums start: -128 times the sum of its terms."""
    offset = code.spread(WORD(ADD_128))

    def add(group: Value, sums: list[Value]) -> list[Value]:
        return [vnni_dot(code, sums[0], offset, code.load(code.at(panel, group, LANES)))]

    code.store(code.builder.neg(code.fold(groups, [WORDS(None)], add)[0]), out)


@instruction
def multiply_panels(
    code: VectorCodeWriter, left: Value, right: Value, groups: Value, starts: Value, out: Value, stride: Value
) -> None:
    """Multiply a signed panel by an unsigned one into 16 rows of 16 sums, which begin at `starts`."""

    def add(group: Value, sums: list[Value]) -> list[Value]:
        rows, columns = code.at(left, group, LANES), code.load(code.at(right, group, LANES))
        signed = (code.spread(code.load(code.at(rows, row), WORD)) for row in range(LANES))
        return [vnni_dot(code, total, columns, terms) for total, terms in zip(sums, signed, strict=True)]

    first = [code.spread(code.load(code.at(starts, row), WORD)) for row in range(LANES)]
    for row, total in enumerate(code.fold(groups, first, add)):
        code.store(total, code.at(out, stride, row))
