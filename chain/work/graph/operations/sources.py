"""Operations with no inputs, from which masks and positions are made."""

import numpy as np

from chain.work.graph.operations.base import Arrays, Call, DataType, Operation, TensorType, Types, expect
from chain.work.graph.sizes import Bounds, Coefficient, Polynomial, StatedSize, is_plain
from chain.work.numerics.arrays import Array


class Constant(Operation, frozen=True, tag="constant"):
    """One element, whose type is that of `value`. A polynomial gives an int32 that depends on the batch."""

    value: bool | Coefficient | float | Polynomial

    arity = (0, 0)

    @property
    def dtype(self) -> DataType:
        if isinstance(self.value, bool):
            return "bool"
        return "float32" if isinstance(self.value, float) else "int32"

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect(self.value == self.value, "its value is NaN")
        if isinstance(self.value, Polynomial):
            fits = is_plain(self.value) and all(abs(each) < 1 << 31 for each in bounds.corners(self.value))
            expect(fits, "its value does not fit int32")
        return TensorType(self.dtype, (1,))

    def forward(self, call: Call, inputs: Arrays) -> Array:
        value = call.size(self.value) if isinstance(self.value, Polynomial) else self.value
        return call.backend.upload(np.array([value], self.dtype))


class Range(Operation, frozen=True, tag="range"):
    """The integers from 0 up to `count`, which is left out."""

    count: StatedSize

    arity = (0, 0)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        return TensorType("int32", (self.count,))

    def forward(self, call: Call, inputs: Arrays) -> Array:
        return call.backend.positions(call.size(self.count))
