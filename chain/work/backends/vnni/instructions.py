"""The inner loops of the 8-bit product, written in LLVM's vector instructions for Numba's kernels to call.

Both operands are first packed into panels. A panel holds 16 lanes, which are rows of the left operand or
columns of the right one, as one vector of 16 words for every 4 terms. Panels are int32 arrays. Arrays must be
contiguous, positions count their elements, and nothing here checks them.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
# The terms that one instruction adds to each lane.
GROUP = 4
VECTOR_BYTES = LANES * GROUP

_BYTE, _WORD, _INDEX = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_WORDS = ir.VectorType(_WORD, LANES)

Value = Any


class _Writer:
    """Writes vector code into the kernel that is being compiled."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def at(self, pointer: Value, offset: Value, times: int = 1) -> Value:
        offset = _INDEX(offset) if isinstance(offset, int) else offset
        return self.builder.gep(pointer, [self.builder.mul(offset, _INDEX(times))])

    def load(self, pointer: Value, kind: Value = _WORDS) -> Value:
        return self.builder.load(self.builder.bitcast(pointer, kind.as_pointer()), align=1, typ=kind)

    def store(self, vector: Value, pointer: Value) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=1)

    def load_first(self, pointer: Value, count: Value, width: int) -> Value:
        """`width` bytes, of which only the first `count` are read from memory. The others are zero."""
        kind, builder = ir.VectorType(_BYTE, width), self.builder
        count = builder.select(builder.icmp_signed("<", count, _INDEX(width)), count, _INDEX(width))
        mask = builder.icmp_signed(
            "<", kind(list(range(width))), self.spread(builder.trunc(count, _BYTE), width)
        )
        return self.call(f"llvm.masked.load.v{width}i8.p0", kind, pointer, _WORD(1), mask, kind(None))

    def shuffle(self, first: Value, second: Value, order: list[int]) -> Value:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_WORD, len(order))(order))

    def spread(self, scalar: Value, width: int = LANES) -> Value:
        vector = self.builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, _WORD(0))
        return self.shuffle(vector, vector, [0] * width)

    def flip(self, vector: Value, bits: Value) -> Value:
        return self.builder.xor(
            self.builder.bitcast(vector, _WORDS), self.spread(self.builder.trunc(bits, _WORD))
        )

    def dot(self, sums: Value, unsigned: Value, signed: Value) -> Value:
        """Adds 4 products of bytes to each lane. It wraps around, and never saturates."""
        return self.call("llvm.x86.avx512.vpdpbusd.512", _WORDS, sums, unsigned, signed)

    def call(self, name: str, result: Value, *arguments: Value) -> Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def fold(
        self, count: Value, start: list[Value], step: Callable[[Value, list[Value]], list[Value]]
    ) -> list[Value]:
        """A loop that carries vectors in registers."""
        slots = [cgutils.alloca_once_value(self.builder, vector) for vector in start]
        with cgutils.for_range(self.builder, count) as loop:
            stepped = step(loop.index, [self.builder.load(slot) for slot in slots])
            for slot, vector in zip(slots, stepped, strict=True):
                self.builder.store(vector, slot)
        return [self.builder.load(slot) for slot in slots]


def _instruction(write: Callable[..., None]) -> Callable[..., None]:
    """In a kernel, pass an array and a position in it, as a pair, for each pointer that `write` takes."""

    def lower(context: Any, builder: ir.IRBuilder, kind: Any, value: Value) -> Value:
        if isinstance(kind, types.Integer):
            return context.cast(builder, value, kind, types.int64)
        array, position = cgutils.unpack_tuple(builder, value)
        return builder.gep(context.make_array(kind[0])(context, builder, array).data, [position])

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Value]) -> None:
        arguments = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
        write(_Writer(builder), *(lower(context, builder, kind, value) for kind, value in arguments))

    def declare(_: Any, *kinds: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(kinds)), generate

    declare.__name__ = write.__name__
    instruction: Callable[..., None] = intrinsic(declare)
    return instruction


def _load_lines(
    code: _Writer, source: Value, stride: Value, lines: Value, count: Value, shape: tuple[int, int]
) -> list[Value]:
    """A block of `shape`, of which only `lines` lines of `count` bytes exist."""
    builder, (height, width) = code.builder, shape
    counts = (
        builder.select(builder.icmp_signed(">", lines, _INDEX(line)), count, _INDEX(0))
        for line in range(height)
    )
    return [code.load_first(code.at(source, stride, line), each, width) for line, each in enumerate(counts)]


@_instruction
def interleave(
    code: _Writer, source: Value, stride: Value, terms: Value, lanes: Value, flip: Value, out: Value
) -> None:
    """One vector of a panel, from up to 4 lines that each hold one term of up to 16 lanes."""
    lines = _load_lines(code, source, stride, terms, lanes, (GROUP, LANES))
    low, high = (code.shuffle(lines[start], lines[start + 1], list(range(2 * LANES))) for start in (0, 2))
    order = [term * LANES + lane for lane in range(LANES) for term in range(GROUP)]
    code.store(code.flip(code.shuffle(low, high, order), flip), out)


@_instruction
def transpose(
    code: _Writer, source: Value, stride: Value, lanes: Value, terms: Value, flip: Value, out: Value
) -> None:
    """16 vectors of a panel, from up to 16 lines that each hold up to 64 terms of one lane."""
    lines = [
        code.flip(line, flip)
        for line in _load_lines(code, source, stride, lanes, terms, (LANES, VECTOR_BYTES))
    ]
    half = LANES // 2
    zips = [[start + place + side for place in range(half) for side in (0, LANES)] for start in (0, half)]
    # Four perfect shuffles of 16 lines transpose them.
    for _ in range(4):
        lines = [code.shuffle(lines[i], lines[i + half], order) for i in range(half) for order in zips]
    for place, line in enumerate(lines):
        code.store(line, code.at(out, place, LANES))


@_instruction
def offset_panel(code: _Writer, panel: Value, groups: Value, out: Value) -> None:
    """For each lane, -128 times the sum of its terms."""
    offset = code.spread(_WORD(0x80808080))

    def add(group: Value, sums: list[Value]) -> list[Value]:
        return [code.dot(sums[0], offset, code.load(code.at(panel, group, LANES)))]

    code.store(code.builder.neg(code.fold(groups, [_WORDS(None)], add)[0]), out)


@_instruction
def multiply_panels(
    code: _Writer, left: Value, right: Value, groups: Value, starts: Value, out: Value, stride: Value
) -> None:
    """A signed panel by an unsigned one, as 16 rows of 16 sums. Each row's sums begin at its start."""

    def add(group: Value, sums: list[Value]) -> list[Value]:
        rows, columns = code.at(left, group, LANES), code.load(code.at(right, group, LANES))
        signed = (code.spread(code.load(code.at(rows, row), _WORD)) for row in range(LANES))
        return [code.dot(total, columns, terms) for total, terms in zip(sums, signed, strict=True)]

    first = [code.spread(code.load(code.at(starts, row), _WORD)) for row in range(LANES)]
    for row, total in enumerate(code.fold(groups, first, add)):
        code.store(total, code.at(out, stride, row))


@_instruction
def prefetch(code: _Writer, place: Value) -> None:
    """Into the second-level cache. It never faults, and changes nothing."""
    pointer = code.builder.bitcast(place, _BYTE.as_pointer())
    code.call("llvm.prefetch.p0", ir.VoidType(), pointer, _WORD(0), _WORD(2), _WORD(1))
