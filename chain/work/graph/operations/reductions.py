"""Operations along the last axis. For any other axis, a graph permutes first."""

from chain.work.graph.operations.base import (
    Arrays,
    Call,
    Cost,
    Operation,
    TensorType,
    Types,
    expect,
    expect_floats,
    pass_over,
)
from chain.work.graph.sizes import Bounds
from chain.work.numerics.arrays import Array


class Sum(Operation, frozen=True, tag="sum"):
    """From [..., n] to [..., 1]."""

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        (x,) = inputs
        expect(x.dtype != "bool", "it cannot add bools")
        return TensorType(x.dtype, (*x.shape[:-1], 1))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return pass_over(inputs[0].elements)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        backend, (x,) = call.backend, inputs
        call.saved, rows = x.shape, as_matrix(x)
        is_float = backend.type_of(x) == "float32"
        sums = backend.sum_last(rows) if is_float else backend.cast(backend.integer_sums(rows), "int32")
        return sums.reshape(*x.shape[:-1], 1)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return (call.backend.expand(gradient, call.saved),)


class CumulativeSum(Operation, frozen=True, tag="cumulative_sum"):
    """Of integers, whose sums are the same in any order."""

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect(inputs[0].dtype == "int32", "its input must be int32")
        return TensorType("int32", inputs[0].shape)

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return pass_over(output.elements * 2)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        return call.backend.cast(call.backend.running_sums(inputs[0]), "int32")


class ArgMax(Operation, frozen=True, tag="argmax"):
    """From [..., n] to [..., 1]: the first place that holds the largest element. NaN counts as the least."""

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect(inputs[0].dtype != "bool", "it cannot order bools")
        return TensorType("int32", (*inputs[0].shape[:-1], 1))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return pass_over(inputs[0].elements, 3)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        backend, (x,) = call.backend, inputs
        if backend.type_of(x) == "float32":
            x = backend.where(x == x, x, float("-inf"))
        return backend.cast(as_matrix(x).argmax(-1), "int32").reshape(*x.shape[:-1], 1)


class Softmax(Operation, frozen=True, tag="softmax"):
    """Turns the scores along the last axis into shares that add up to 1."""

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect_floats(inputs)
        return TensorType("float32", inputs[0].shape)

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return pass_over(output.elements, 3, output.elements)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        call.saved = call.backend.softmax(as_matrix(inputs[0]))
        return call.saved.reshape(inputs[0].shape)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return (call.backend.softmax_gradient(call.saved, as_matrix(gradient)).reshape(gradient.shape),)


def as_matrix(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])
