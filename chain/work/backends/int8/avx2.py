"""A tile of the product with AVX2, which multiplies unsigned bytes by signed ones and adds pairs in 16 bits.

That sum saturates, so adding 128 to make an operand unsigned, as `vnni.py` does, would give wrong answers.
But with both operands within 127 it is at most 32,258, which fits. So a right operand with no negative entry,
as after a ReLU, is taken as it is. Any other gives its signs to the left operand and is taken by magnitude,
which costs one more instruction in four.
"""

from llvmlite import ir
from numba.core import cgutils

from chain.work.backends.instructions import (
    BYTE,
    INDEX,
    LANES,
    WORD,
    Value,
    VectorCodeWriter,
    avx2_dot,
    instruction,
)

# The sums of so many rows fill half of the 16 registers.
_ROWS = 4
_HALF = LANES // 2
_BYTES, _SUMS = ir.VectorType(BYTE, 32), ir.VectorType(WORD, _HALF)


def _multiply_rows(
    code: VectorCodeWriter, left: Value, right: Value, groups: Value, is_signed: bool
) -> list[Value]:
    """The sums of `_ROWS` rows of a tile. Each row gives two vectors of 8 columns."""

    def add(group: Value, sums: list[Value]) -> list[Value]:
        rows, columns = code.at(left, group, LANES), code.at(right, group, LANES)
        halves = [code.load(code.at(columns, half, _HALF), _BYTES) for half in range(2)]
        words = (code.spread(code.load(code.at(rows, row), WORD), _HALF) for row in range(_ROWS))
        dots = (
            avx2_dot(code, code.builder.bitcast(it, _BYTES), half, is_signed)
            for it in words
            for half in halves
        )
        return [code.builder.add(total, dot) for total, dot in zip(sums, dots, strict=True)]

    return code.fold(groups, [_SUMS(None)] * (2 * _ROWS), add)


@instruction
def multiply_panels(
    code: VectorCodeWriter,
    left: Value,
    right: Value,
    groups: Value,
    negatives: Value,
    out: Value,
    stride: Value,
) -> None:
    """Multiply one panel by another, and write 16 rows of 16 sums, `stride` words apart.

    `negatives` may be 0 only if the right panel has no negative entry.
    """
    builder = code.builder
    with builder.if_else(builder.icmp_signed("!=", negatives, INDEX(0))) as branches:
        for is_signed, branch in zip((True, False), branches, strict=True):
            with branch, cgutils.for_range(builder, INDEX(LANES // _ROWS)) as part:
                top = code.at(out, builder.mul(stride, part.index), _ROWS)
                sums = _multiply_rows(code, code.at(left, part.index, _ROWS), right, groups, is_signed)
                for place, total in enumerate(sums):
                    code.store(total, code.at(code.at(top, stride, place // 2), place % 2, _HALF))
