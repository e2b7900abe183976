"""The language of the vector kernels: Python operators and `with` blocks that write LLVM instructions.

    @vector_kernel
    def double(code: KernelWriter, x: FloatPointer, count: Whole, out: FloatPointer) -> None:
        with code.loop(0, count, LANES) as i:
            (out + i).store((x + i).load(count - i) * 2.0, count - i)

Each operator writes one instruction, with no fast-math flag, so LLVM neither fuses nor reorders it. A vector
has 16 lanes on every processor; LLVM splits it where registers are shorter. Nothing here checks bounds.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from chain.work.backends.compiling import kernel
from chain.work.backends.instructions import INDEX, LANES, WORD, WORDS, VectorCodeWriter, instruction
from chain.work.backends.vector.values import (
    FLOAT,
    FLOATS,
    FloatPointer,
    IntPointer,
    Real,
    Register,
    Variable,
    Whole,
    WordPointer,
)
from chain.work.numerics.arrays import Array, ArrayPrimitives

# Adding this to a float32 within 2^22 rounds it to a whole number, which then fills the low bits of the sum.
ROUNDER = float(3 << 22)


class KernelWriter(ArrayPrimitives):
    """Writes one kernel. It offers the array primitives too, so exact formulas can run on its vectors."""

    def __init__(self, raw: VectorCodeWriter) -> None:
        self.raw, self.builder = raw, raw.builder

    # Control

    @contextmanager
    def loop(
        self, start: Register | int, stop: Register | int, step: Register | int = 1
    ) -> Iterator[Register]:
        bounds = (self.whole(bound).ir for bound in (start, stop, step))
        with cgutils.for_range_slice(self.builder, *bounds) as (index, _):
            yield Register(self.raw, index)

    @contextmanager
    def when(self, condition: Register) -> Iterator[None]:
        with self.builder.if_then(condition.ir):
            yield

    @contextmanager
    def repeat_while(self, condition: Callable[[], Register]) -> Iterator[None]:
        test = self.builder.append_basic_block()
        self.builder.branch(test)
        self.builder.position_at_end(test)
        with self.when(condition()):
            yield
            self.builder.branch(test)

    def variable(self, first: Register) -> Variable:
        return Variable(first)

    def stack(self, vectors: int) -> FloatPointer:
        """Room for a few vectors, which lasts as long as the call."""
        room = cgutils.alloca_once(self.builder, FLOATS, size=vectors)
        return FloatPointer(self.raw, self.builder.bitcast(room, FLOAT.as_pointer()))

    # Whole numbers

    def whole(self, number: Register | int) -> Register:
        """One int64, for counts and positions."""
        return number if isinstance(number, Register) else Register(self.raw, INDEX(number))

    def words(self, number: Register | int) -> Register:
        """The number as int32, in every lane."""
        return Register(self.raw, self.raw.spread(self.builder.trunc(self.whole(number).ir, WORD)))

    def lane_numbers(self) -> Register:
        return Register(self.raw, WORDS(list(range(LANES))))

    def smaller(self, a: Register, b: Register | int) -> Register:
        return self.where(a < b, a, b)

    def larger(self, a: Register, b: Register | int) -> Register:
        return self.where(a > b, a, b)

    # The array primitives

    def constant(self, value: float) -> Register:
        return Register(self.raw, FLOATS([float(value)] * LANES))

    def where(self, condition: Array, x: Array, otherwise: Array) -> Register:
        model = x if isinstance(x, Register) else otherwise
        return Register(self.raw, self.builder.select(condition.ir, model.like(x), model.like(otherwise)))

    def divide(self, x: Array, divisor: Array) -> Register:
        return Register(self.raw, self.builder.fdiv(x.ir, divisor.ir))

    def rint(self, x: Array) -> Register:
        return Register(self.raw, self.raw.call("llvm.rint.v16f32", FLOATS, x.ir))

    def sqrt(self, x: Array) -> Register:
        return Register(self.raw, self.raw.call("llvm.sqrt.v16f32", FLOATS, x.ir))

    def power_of_two(self, exponents: Array) -> Array:
        return ((exponents + (ROUNDER + 127)).as_words() << 23).as_floats()


_POINTERS: dict[type, tuple[np.dtype[Any], Any]] = {
    FloatPointer: (np.dtype(np.float32), FLOAT),
    WordPointer: (np.dtype(np.int32), WORD),
    IntPointer: (np.dtype(np.int64), INDEX),
}


def vector_kernel(write: Callable[..., None]) -> Callable[..., None]:
    """Turns a function that writes a kernel into the kernel. It is compiled on its first call.

    The annotations say what the caller passes: an array for a kind of `Pointer`, an int for `Whole`,
    and a float for `Real`, which arrives as float32 in every lane. Everything crosses as an int64, an array
    as its `id`, so Numba compiles one version whatever the arrays' shapes and flags.
    """
    kinds = [parameter.annotation for parameter in inspect.signature(write).parameters.values()][1:]

    def write_body(raw: VectorCodeWriter, *numbers: Any) -> None:
        code = KernelWriter(raw)
        write(code, *(_receive(code, kind, number) for kind, number in zip(kinds, numbers, strict=True)))

    # Numba cannot cache a closure, so each kernel is a copy of one function, with a `_body` of its own.
    entry = FunctionType(_enter.__code__, {"__name__": __name__, "_body": instruction(write_body)})
    entry.__qualname__ = write.__name__
    compiled = kernel(entry)

    senders = [_choose_sender(kind) for kind in kinds]

    def call(*arguments: Any) -> None:
        compiled(*[send(argument) for send, argument in zip(senders, arguments, strict=True)])

    return call


_body: Callable[..., None]


def _enter(*numbers: int) -> None:
    _body(*numbers)  # noqa: F821


def _choose_sender(kind: type) -> Callable[[Any], int]:
    """What turns an argument of this kind into an int64."""
    if kind is Whole:
        return int
    if kind is Real:
        return lambda number: int(np.float32(number).view(np.int32))
    dtype = _POINTERS[kind][0]

    def send_array(array: Any) -> int:
        if not isinstance(array, np.ndarray) or array.dtype != dtype:
            raise ValueError(f"a kernel expected {dtype} and was given {getattr(array, 'dtype', array)}")
        return id(array)

    return send_array


def _receive(code: KernelWriter, kind: type, number: ir.Value) -> Any:
    if kind is Whole:
        return Register(code.raw, number)
    if kind is Real:
        return code.words(Register(code.raw, number)).as_floats()
    # In NumPy's C interface, an array's first field points at its data. Asking for that address from Python
    # would take longer than a small product does.
    field = code.builder.inttoptr(code.builder.add(number, INDEX(object.__basicsize__)), INDEX.as_pointer())
    return kind(code.raw, code.builder.inttoptr(code.raw.load(field, INDEX), _POINTERS[kind][1].as_pointer()))
