"""How the kernels in `int8` and `vector` write LLVM's vector instructions, and which the processor has.

Both pack a product's operands into panels. A panel holds 16 lanes, which are rows of the left operand or
columns of the right one, as one vector of 16 words for every 4 terms. Panels are int32 arrays. Arrays must be
contiguous, positions count their elements, and nothing here checks them.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

LANES = 16
# The terms that one instruction adds to each lane.
GROUP = 4
VECTOR_BYTES = LANES * GROUP

BYTE, WORD, INDEX = ir.IntType(8), ir.IntType(32), ir.IntType(64)
WORDS = ir.VectorType(WORD, LANES)

# XOR with this adds 128 to each of the four signed bytes in a word.
ADD_128 = 0x80808080

Value = Any

# The processor features that Numba compiles for. Its cache on disk is keyed by the same features.
TARGETED = {it[1:] for it in cpu_target.target_context.codegen().magic_tuple()[2].split(",") if it[:1] == "+"}
VNNI_FEATURES = {"avx512f", "avx512bw", "avx512vl", "avx512vnni"}
HAS_VNNI = VNNI_FEATURES.issubset(TARGETED)


class VectorCodeWriter:
    """A thin layer over LLVM's IR builder, which writes vector code into the kernel being compiled."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def at(self, pointer: Value, offset: Value, times: int = 1) -> Value:
        """The pointer that lies `offset * times` elements further on."""
        offset = INDEX(offset) if isinstance(offset, int) else offset
        return self.builder.gep(pointer, [self.builder.mul(offset, INDEX(times))])

    def load(self, pointer: Value, kind: Value = WORDS) -> Value:
        return self.builder.load(self.builder.bitcast(pointer, kind.as_pointer()), align=1, typ=kind)

    def store(self, vector: Value, pointer: Value) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=1)

    def at_most(self, count: Value, limit: int) -> Value:
        return self.builder.select(self.builder.icmp_signed("<", count, INDEX(limit)), count, INDEX(limit))

    def shuffle(self, first: Value, second: Value, order: list[int]) -> Value:
        return self.builder.shuffle_vector(first, second, ir.VectorType(WORD, len(order))(order))

    def spread(self, scalar: Value, width: int = LANES) -> Value:
        """Broadcast a scalar to every lane of a vector."""
        vector = self.builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, WORD(0))
        return self.shuffle(vector, vector, [0] * width)

    def flip(self, vector: Value, bits: Value) -> Value:
        """XOR every 32-bit word of a vector with `bits`."""
        return self.builder.xor(
            self.builder.bitcast(vector, WORDS), self.spread(self.builder.trunc(bits, WORD))
        )

    def call(self, name: str, result: Value, *arguments: Value) -> Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def fold(
        self, count: Value, start: list[Value], step: Callable[[Value, list[Value]], list[Value]]
    ) -> list[Value]:
        """Write a loop of `count` steps that carries vectors in registers, and return their last values."""
        slots = [cgutils.alloca_once_value(self.builder, vector) for vector in start]
        with cgutils.for_range(self.builder, count) as loop:
            stepped = step(loop.index, [self.builder.load(slot) for slot in slots])
            for slot, vector in zip(slots, stepped, strict=True):
                self.builder.store(vector, slot)
        return [self.builder.load(slot) for slot in slots]


def avx2_dot(code: VectorCodeWriter, left: Value, right: Value, is_signed: bool) -> Value:
    """For each of 8 lanes, the int32 sum of 4 products of bytes. `int8/avx2.py` says why it is exact."""
    shorts = ir.VectorType(ir.IntType(16), 16)
    if is_signed:
        left = code.call("llvm.x86.avx2.psign.b", left.type, left, right)
        right = code.call("llvm.abs.v32i8", right.type, right, cgutils.false_bit)
    pairs = code.call("llvm.x86.avx2.pmadd.ub.sw", shorts, right, left)
    return code.call("llvm.x86.avx2.pmadd.wd", ir.VectorType(WORD, 8), pairs, shorts([1] * 16))


def vnni_dot(code: VectorCodeWriter, sums: Value, unsigned: Value, signed: Value) -> Value:
    """Adds 4 products of bytes to each lane. It wraps around, and never saturates."""
    return code.call("llvm.x86.avx512.vpdpbusd.512", WORDS, sums, unsigned, signed)


def instruction(write: Callable[..., None]) -> Callable[..., None]:
    """Turn a function that writes vector code into a Numba intrinsic, which kernels can call.

    In a kernel, pass an array and a position in it, as a pair, for each pointer that `write` takes.
    """

    def lower(context: Any, builder: ir.IRBuilder, kind: Any, value: Value) -> Value:
        if isinstance(kind, types.Integer):
            return context.cast(builder, value, kind, types.int64)
        array, position = cgutils.unpack_tuple(builder, value)
        return builder.gep(context.make_array(kind[0])(context, builder, array).data, [position])

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Value]) -> None:
        arguments = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
        write(VectorCodeWriter(builder), *(lower(context, builder, kind, value) for kind, value in arguments))

    def declare(_: Any, *kinds: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(kinds)), generate

    declare.__name__ = write.__name__
    declared: Callable[..., None] = intrinsic(declare)
    return declared


@instruction
def prefetch(code: VectorCodeWriter, place: Value) -> None:
    """Ask for an address to be fetched into the second-level cache. It never faults, and changes nothing."""
    pointer = code.builder.bitcast(place, BYTE.as_pointer())
    code.call("llvm.prefetch.p0", ir.VoidType(), pointer, WORD(0), WORD(2), WORD(1))
