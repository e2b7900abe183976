"""What a vector kernel computes with: values in registers, pointers into arrays, and variables."""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils

from chain.work.backends.instructions import BYTE, INDEX, LANES, VECTOR_BYTES, WORD, WORDS, VectorCodeWriter

FLOAT = ir.FloatType()
FLOATS = ir.VectorType(FLOAT, LANES)

P = TypeVar("P", bound="Pointer")
Operator = Callable[["Register", Any], "Register"]


def _arithmetic(on_integers: str, on_floats: str = "", *, is_reflected: bool = False) -> Operator:
    def write(self: "Register", other: Any) -> "Register":
        operands = (self.like(other), self.ir) if is_reflected else (self.ir, self.like(other))
        name = on_floats if self.ir.type == FLOATS else on_integers
        return Register(self.raw, getattr(self.raw.builder, name)(*operands))

    return write


def _comparison(sign: str) -> Operator:
    def write(self: "Register", other: Any) -> "Register":
        builder = self.raw.builder
        compare = builder.fcmp_ordered if self.ir.type == FLOATS else builder.icmp_signed
        return Register(self.raw, compare(sign, self.ir, self.like(other)))

    return write


class Register:
    """One int64, or 16 float32 or int32, or the truths from comparing them. Integers wrap around."""

    def __init__(self, raw: VectorCodeWriter, value: Any) -> None:
        self.raw, self.ir = raw, value

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", is_reflected=True)
    # It rounds towards zero, so it is for numbers that are not negative.
    __floordiv__ = _arithmetic("sdiv")
    __and__, __or__, __xor__ = _arithmetic("and_"), _arithmetic("or_"), _arithmetic("xor")
    __lshift__, __rshift__ = _arithmetic("shl"), _arithmetic("ashr")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    equals = _comparison("==")

    def __neg__(self) -> "Register":
        return Register(self.raw, self.raw.builder.fneg(self.ir))

    def __invert__(self) -> "Register":
        return Register(self.raw, self.raw.builder.not_(self.ir))

    def __abs__(self) -> "Register":
        return (self.as_words() & 0x7FFFFFFF).as_floats()

    def __bool__(self) -> bool:
        raise TypeError("a kernel's values are unknown while it is written; use `when` or `where`")

    def like(self, other: Any) -> Any:
        """The other operand for LLVM. A Python number takes this value's type, and one int64 every lane."""
        kind = self.ir.type
        if not isinstance(other, Register):
            number = float(other) if kind == FLOATS else other
            return kind([number] * kind.count) if isinstance(kind, ir.VectorType) else kind(number)
        if kind == WORDS and other.ir.type == INDEX:
            return self.raw.spread(self.raw.builder.trunc(other.ir, WORD))
        return other.ir

    def as_words(self) -> "Register":
        """The same bits, as int32."""
        return Register(self.raw, self.raw.builder.bitcast(self.ir, WORDS))

    def as_floats(self) -> "Register":
        """The same bits, as float32."""
        return Register(self.raw, self.raw.builder.bitcast(self.ir, FLOATS))

    def to_floats(self) -> "Register":
        """The float32 nearest to each int32."""
        return Register(self.raw, self.raw.builder.sitofp(self.ir, FLOATS))

    def as_bits(self) -> "Register":
        """From 16 truths to one int64, with lane 0 in its lowest bit."""
        builder = self.raw.builder
        return Register(self.raw, builder.zext(builder.bitcast(self.ir, ir.IntType(LANES)), INDEX))

    def lowest_bit(self) -> "Register":
        """The position of the lowest bit that is set in an int64, which must not be 0."""
        return Register(self.raw, self.raw.builder.cttz(self.ir, cgutils.true_bit))

    def is_nan(self) -> "Register":
        return Register(self.raw, self.raw.builder.fcmp_unordered("uno", self.ir, self.ir))

    def shuffle(self, other: "Register", order: list[int]) -> "Register":
        """Lanes 0 to 15 are this vector's, and 16 to 31 the other's."""
        return Register(self.raw, self.raw.shuffle(self.ir, other.ir, order))


class Whole(Register):
    """A kernel's argument that is one int64."""


class Real(Register):
    """A kernel's argument that is one float32, in every lane."""


class Variable:
    """A value that a loop or a branch may replace. LLVM keeps it in a register."""

    def __init__(self, first: Register) -> None:
        self._raw, self._slot = first.raw, cgutils.alloca_once_value(first.raw.builder, first.ir)

    def get(self) -> Register:
        return Register(self._raw, self._raw.builder.load(self._slot))

    def set(self, value: Register) -> None:
        self._raw.builder.store(value.ir, self._slot)


class Pointer:
    """A place in an array. Adding to it counts entries.

    Where a method takes a `count`, it touches only that many lanes, so it is safe at the end of an array.
    """

    vector: Any
    _suffix: str

    def __init__(self, raw: VectorCodeWriter, pointer: Any) -> None:
        self.raw, self.ir = raw, pointer

    def __add__(self: P, offset: Register | int) -> P:
        return type(self)(self.raw, self.raw.at(self.ir, offset if isinstance(offset, int) else offset.ir))

    def aligned(self: P) -> P:
        """The first start of a cache line from here on, where no vector straddles two."""
        address = Register(self.raw, self.raw.builder.ptrtoint(self.ir, INDEX))
        return self + ((0 - address & (VECTOR_BYTES - 1)) >> 2)

    def load(self, count: Register | None = None) -> Register:
        """Lanes beyond the count are zero."""
        if count is None:
            return Register(self.raw, self.raw.load(self.ir, self.vector))
        loaded = Variable(Register(self.raw, self.vector(None)))
        with self.raw.builder.if_else((count >= LANES).ir, likely=True) as (whole, partial):
            with whole:
                loaded.set(self.load())
            with partial:
                arguments = self.ir, WORD(1), self._mask(count), self.vector(None)
                name = f"llvm.masked.load.{self._suffix}.p0"
                loaded.set(Register(self.raw, self.raw.call(name, self.vector, *arguments)))
        return loaded.get()

    def store(self, vector: Register, count: Register | None = None) -> None:
        if count is None:
            self.raw.store(vector.ir, self.ir)
            return
        with self.raw.builder.if_else((count >= LANES).ir, likely=True) as (whole, partial):
            with whole:
                self.store(vector)
            with partial:
                arguments = vector.ir, self.ir, WORD(1), self._mask(count)
                self.raw.call(f"llvm.masked.store.{self._suffix}.p0", ir.VoidType(), *arguments)

    def spread(self) -> Register:
        """The one entry here, in every lane."""
        return Register(self.raw, self.raw.spread(self.raw.load(self.ir, self.vector.element)))

    def store_first(self, vector: Register) -> None:
        self.raw.store(self.raw.builder.extract_element(vector.ir, WORD(0)), self.ir)

    def prefetch(self) -> None:
        """Into the second-level cache. It never faults, and changes nothing."""
        pointer = self.raw.builder.bitcast(self.ir, BYTE.as_pointer())
        self.raw.call("llvm.prefetch.p0", ir.VoidType(), pointer, WORD(0), WORD(2), WORD(1))

    def _mask(self, count: Register) -> Any:
        return (Register(self.raw, WORDS(list(range(LANES)))) < count).ir


class FloatPointer(Pointer):
    """A pointer into float32."""

    vector, _suffix = FLOATS, "v16f32"

    def load_quarters(self, stride: Register) -> Register:
        """Four neighbours from each of four places, which are `stride` apart."""
        raw, quarter = self.raw, ir.VectorType(FLOAT, 4)
        a, b, c, d = (raw.load((self + stride * place).ir, quarter) for place in range(4))
        low, high = raw.shuffle(a, b, list(range(8))), raw.shuffle(c, d, list(range(8)))
        return Register(raw, raw.shuffle(low, high, list(range(LANES))))

    def as_words(self) -> "WordPointer":
        return WordPointer(self.raw, self.raw.builder.bitcast(self.ir, WORD.as_pointer()))


class WordPointer(Pointer):
    """A pointer into int32."""

    vector, _suffix = WORDS, "v16i32"

    def read(self) -> Register:
        """The one entry here, as an int64."""
        return Register(self.raw, self.raw.builder.sext(self.raw.load(self.ir, WORD), INDEX))

    def write(self, number: Register) -> None:
        self.raw.store(self.raw.builder.trunc(number.ir, WORD), self.ir)


class IntPointer(Pointer):
    """A pointer into int64, which are read one at a time."""

    def __getitem__(self, position: Register) -> Register:
        return Register(self.raw, self.raw.load((self + position).ir, INDEX))
