"""Operations on each element by itself. Inputs broadcast as in NumPy, and int32 arithmetic wraps around."""

import operator
from typing import ClassVar, Literal

from chain.work.graph.operations.base import (
    Arrays,
    Call,
    Cost,
    DataType,
    DropoutRate,
    Operation,
    TensorType,
    Types,
    broadcast,
    expect,
    expect_floats,
    pass_over,
    sum_to_shape,
)
from chain.work.graph.sizes import Bounds
from chain.work.numerics.arrays import Array

# The largest float32 that int32 holds.
LARGEST_INTEGER = float((1 << 31) - (1 << 7))

FunctionName = Literal[
    "gelu", "gelu_tanh", "silu", "sigmoid", "tanh", "relu", "exp", "log", "sqrt", "rsqrt", "erf", "sin", "cos"
]


class Binary(Operation, frozen=True):
    """Two inputs of one type."""

    arity = (2, 2)
    dtypes: ClassVar[tuple[DataType, ...]] = ("float32", "int32")

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        a, b = inputs
        expect(a.dtype == b.dtype and a.dtype in self.dtypes, f"it cannot take {a.dtype} and {b.dtype}")
        return TensorType(a.dtype, broadcast(a.shape, b.shape))


class Add(Binary, frozen=True, tag="add"):
    """a + b."""

    def forward(self, call: Call, inputs: Arrays) -> Array:
        a, b = inputs
        call.saved = a.shape, b.shape
        return a + b

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return [
            sum_to_shape(call.backend, gradient, shape) if is_needed else None
            for shape, is_needed in zip(call.saved, call.needs, strict=True)
        ]


class Subtract(Binary, frozen=True, tag="subtract"):
    """a - b."""

    def forward(self, call: Call, inputs: Arrays) -> Array:
        a, b = inputs
        call.saved = a.shape, b.shape
        return a - b

    def backward(self, call: Call, gradient: Array) -> Arrays:
        a_shape, b_shape = call.saved
        return (
            sum_to_shape(call.backend, gradient, a_shape) if call.needs[0] else None,
            sum_to_shape(call.backend, gradient, b_shape) * -1.0 if call.needs[1] else None,
        )


class Multiply(Binary, frozen=True, tag="multiply"):
    """a * b."""

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        a, b = inputs
        kept = a.kept_elements * b.needs_gradient + b.kept_elements * a.needs_gradient
        return pass_over(output.elements, kept=kept)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        a, b = inputs
        call.saved = (b if call.needs[0] else None, a.shape), (a if call.needs[1] else None, b.shape)
        return a * b

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return [
            None if other is None else sum_to_shape(call.backend, gradient * other, shape)
            for other, shape in call.saved
        ]


class Divide(Binary, frozen=True, tag="divide"):
    """a / b, of floats."""

    dtypes = ("float32",)

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        divisor = inputs[1]
        return pass_over(output.elements, 2, divisor.kept_elements + output.elements * divisor.needs_gradient)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        a, b = inputs
        quotient = call.backend.divide(a, b)
        call.saved = a.shape, b, quotient if call.needs[1] else None
        return quotient

    def backward(self, call: Call, gradient: Array) -> Arrays:
        a_shape, b, quotient = call.saved
        share = call.backend.divide(gradient, b)
        return (
            sum_to_shape(call.backend, share, a_shape) if call.needs[0] else None,
            sum_to_shape(call.backend, share * quotient, b.shape) * -1.0 if call.needs[1] else None,
        )


class FloorDivide(Binary, frozen=True, tag="floor_divide"):
    """Of integers, rounding down. A divisor of 0 counts as 1."""

    dtypes = ("int32",)

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return pass_over(output.elements * 2, 4)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        # In int32, dividing the least integer by -1 would stop the processor.
        a, b = (call.backend.cast(each, "int64") for each in inputs)
        return call.backend.cast(a // call.backend.where(b == 0, 1, b), "int32")


class Compare(Binary, frozen=True, tag="compare"):
    """Whether the relation holds between a and b. For "greater", a graph swaps them."""

    relation: Literal["eq", "ne", "lt", "le"]

    dtypes = ("float32", "int32", "bool")

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        return TensorType("bool", super().infer(bounds, inputs).shape)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        return getattr(operator, self.relation)(*inputs)


class Logic(Binary, frozen=True, tag="logic"):
    """The "and" or the "or" of two bools."""

    connective: Literal["and", "or"]

    dtypes = ("bool",)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        a, b = inputs
        return a & b if self.connective == "and" else a | b


class Where(Operation, frozen=True, tag="where"):
    """The second input where the first is true, and the third elsewhere."""

    arity = (3, 3)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        condition, a, b = inputs
        expect(condition.dtype == "bool" and a.dtype == b.dtype, "it takes a bool and two inputs of one type")
        return TensorType(a.dtype, broadcast(condition.shape, a.shape, b.shape))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return pass_over(output.elements, 2, inputs[0].elements)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        condition, a, b = inputs
        call.saved = condition, a.shape, b.shape
        return call.backend.where(condition, a, b)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, (condition, a_shape, b_shape) = call.backend, call.saved
        return (
            None,
            sum_to_shape(backend, backend.where(condition, gradient, 0.0), a_shape)
            if call.needs[1]
            else None,
            sum_to_shape(backend, backend.where(condition, 0.0, gradient), b_shape)
            if call.needs[2]
            else None,
        )


class Cast(Operation, frozen=True, tag="cast"):
    """To another type. A float becomes an integer by dropping its fraction, and NaN becomes 0."""

    dtype: DataType

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect(inputs[0].dtype != self.dtype, "its input has that type already")
        return TensorType(self.dtype, inputs[0].shape)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        backend, (x,) = call.backend, inputs
        if self.dtype == "bool":
            return x != 0
        if backend.type_of(x) == "float32":
            # Processors disagree on what a float outside int32's range becomes.
            x = backend.clip(backend.where(x == x, x, 0.0), LARGEST_INTEGER)
        return backend.cast(x, self.dtype)


class Function(Operation, frozen=True, tag="function"):
    """A function of one number. `chain/work/numerics/elementwise.py` defines each."""

    name: FunctionName

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect_floats(inputs)
        return TensorType("float32", inputs[0].shape)

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return pass_over(output.elements, 2, inputs[0].kept_elements)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        backend, (x,) = call.backend, inputs
        # Convolutions leave channels last in memory. Going through x as it lies saves transposing it twice.
        strides = backend.strides_of(x)
        order = sorted(range(x.ndim), key=lambda axis: -strides[axis])
        x, back = backend.permute(x, order), [order.index(axis) for axis in range(x.ndim)]
        call.saved = x, order, back
        return backend.permute(backend.unary(self.name, x), back)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, (x, order, back) = call.backend, call.saved
        return (
            backend.permute(backend.unary_gradient(self.name, x, backend.permute(gradient, order)), back),
        )


class Dropout(Operation, frozen=True, tag="dropout"):
    """In training, zeroes each element with the chance `rate`, and scales the others up."""

    rate: DropoutRate

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect_floats(inputs)
        return TensorType("float32", inputs[0].shape)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        return call.drop_out(inputs[0], self.rate)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return (call.drop_out(gradient, self.rate),)


class StopGradient(Operation, frozen=True, tag="stop_gradient"):
    """Its input, through which no gradient flows back, as with PyTorch's `detach`."""

    passes_gradient = False

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        return TensorType(inputs[0].dtype, inputs[0].shape)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        return inputs[0]
