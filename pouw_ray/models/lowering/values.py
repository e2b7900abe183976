"""A tensor of the graph under construction, with operators that add nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from chain.work import DataType, Operation, Polynomial, Shape, Size, count_elements
from pouw_ray.models.lowering.builder import GraphBuilder, PendingWeight

# From the narrowest to the widest. Arithmetic on two types takes place in the wider, as in PyTorch.
DTYPES: tuple[DataType, ...] = ("bool", "int32", "float32")
INT32_LIMIT = (1 << 31) - 1

Number = bool | int | float | Polynomial


class UnsupportedError(Exception):
    """A graph cannot express this call. The message, if there is one, says which part of it."""


@dataclass(frozen=True)
class Value:
    """`shape` is PyTorch's, and may have no axes. The graph holds such a tensor with one axis."""

    builder: GraphBuilder
    number: int
    shape: Shape

    @property
    def dtype(self) -> DataType:
        return self.builder.types[self.number].dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def made_by(self, kind: str) -> Any:
        """The node that gives this value, if it is of that kind."""
        node: Operation | None = self.builder.nodes.get(self.number)
        return node if node is not None and node.kind() == kind else None

    def inputs_of(self, kind: str) -> list["Value"]:
        """What that node reads, or nothing if it is of another kind."""
        node = self.made_by(kind)
        return [value_of(self.builder, each) for each in node.inputs] if node else []

    def as_float(self) -> float | None:
        """The number, if this is one constant float."""
        node = self.made_by("constant")
        return node.value if node and isinstance(node.value, float) else None

    def apply(self, kind: str, *others: "Value", **attributes: object) -> "Value":
        inputs = tuple(each.number for each in (self, *others))
        return value_of(self.builder, self.builder.add_node(kind, inputs, **attributes))

    def function(self, name: str) -> "Value":
        return self.cast("float32").apply("function", name=name)

    def cast(self, dtype: DataType) -> "Value":
        if dtype == self.dtype:
            return self
        return Value(self.builder, self.apply("cast", dtype=dtype).number, self.shape)

    # Shapes

    def reshape(self, *shape: Size) -> "Value":
        earlier = self.made_by("reshape")
        source = value_of(self.builder, earlier.inputs[0] if earlier else self.number)
        stated = shape or (1,)
        result = source if source.shape == stated else source.apply("reshape", shape=stated)
        return Value(self.builder, result.number, shape)

    def flatten(self) -> "Value":
        return self.reshape(count_elements(self.shape))

    def expand(self, *shape: Size) -> "Value":
        if (1,) * (len(shape) - self.ndim) + self.shape == shape:
            return self.reshape(*shape)
        return self.apply("expand", shape=shape)

    def permute(self, order: Sequence[int]) -> "Value":
        source, order = self, [axis % self.ndim for axis in order]
        if earlier := self.made_by("permute"):
            source, order = value_of(self.builder, earlier.inputs[0]), [earlier.order[axis] for axis in order]
        return source if order == sorted(order) else source.apply("permute", order=tuple(order))

    def swap(self, a: int, b: int) -> "Value":
        order = list(range(self.ndim))
        if order:
            order[a], order[b] = order[b], order[a]
        return self.permute(order)

    def slice(self, axis: int, start: Size, count: Size, step: int = 1) -> "Value":
        if start == 0 and count == self.shape[axis]:
            return self
        return self.apply("slice", axis=axis % self.ndim, start=start, count=count, step=step)

    # Arithmetic

    def combine(self, kind: str, other: "Value | Number", at_least: DataType = "int32") -> "Value":
        a, b = promote(self.builder, self, other, at_least=at_least)
        # With one order for both spellings, `a * b` and `b * a` become one node.
        if kind in ("add", "multiply") and a.number > b.number:
            a, b = b, a
        return a.apply(kind, b)

    def compare(self, relation: str, other: "Value | Number") -> "Value":
        a, b = promote(self.builder, self, other)
        if relation in ("gt", "ge"):
            a, b, relation = b, a, relation.replace("g", "l")
        return a.apply("compare", b, relation=relation)

    def choose(self, if_true: "Value | Number", if_false: "Value | Number") -> "Value":
        return self.cast("bool").apply("where", *promote(self.builder, if_true, if_false))

    def __add__(self, other: "Value | Number") -> "Value":
        return self if isinstance(other, int) and other == 0 else self.combine("add", other)

    def __sub__(self, other: "Value | Number") -> "Value":
        return self.combine("subtract", other)

    def __mul__(self, other: "Value | Number") -> "Value":
        is_one = other == 1 and (isinstance(other, int) or self.dtype == "float32")
        return self if is_one else self.combine("multiply", other)

    def __truediv__(self, other: "Value | Number") -> "Value":
        return self.combine("divide", other, at_least="float32")


def value_of(builder: GraphBuilder, number: int) -> Value:
    return Value(builder, number, builder.types[number].shape)


def constant(builder: GraphBuilder, number: Number, dtype: DataType) -> Value:
    if isinstance(number, Polynomial):
        return Value(builder, builder.add_node("constant", (), value=number), ()).cast(dtype)
    if dtype == "float32" and math.isnan(number):
        return constant(builder, 0.0, dtype) / 0.0
    if dtype == "int32":
        # The extremes of int64 serve as bounds and as masks, where those of int32 do as well.
        number = int(max(-INT32_LIMIT, min(INT32_LIMIT, number)))
    else:
        number = float(number) if dtype == "float32" else bool(number)
    return Value(builder, builder.add_node("constant", (), value=number), ())


def count_up(builder: GraphBuilder, count: Size) -> Value:
    return value_of(builder, builder.add_node("range", (), count=count))


def promote(builder: GraphBuilder, *operands: Value | Number, at_least: DataType = "bool") -> list[Value]:
    dtype = max(at_least, *map(_dtype_of, operands), key=DTYPES.index)
    return [
        each.cast(dtype) if isinstance(each, Value) else constant(builder, each, dtype) for each in operands
    ]


def _dtype_of(operand: Value | Number) -> DataType:
    if isinstance(operand, Value):
        return operand.dtype
    return "bool" if isinstance(operand, bool) else "float32" if isinstance(operand, float) else "int32"


def graph_dtype(dtype: torch.dtype) -> DataType:
    if dtype.is_complex:
        raise UnsupportedError("on complex numbers")
    return "bool" if dtype == torch.bool else "float32" if dtype.is_floating_point else "int32"


def from_tensor(builder: GraphBuilder, tensor: torch.Tensor) -> Value:
    """A constant tensor. It becomes a frozen weight only if a node or two cannot make it."""
    flat, dtype, shape = tensor.detach().cpu().reshape(-1), graph_dtype(tensor.dtype), tuple(tensor.shape)
    if not len(flat):
        raise UnsupportedError("on an empty tensor")
    if (flat == flat[0]).all():
        return constant(builder, flat[0].item(), dtype).expand(*shape)
    if dtype == "int32" and torch.equal(flat.long(), torch.arange(len(flat))):
        return count_up(builder, len(flat)).reshape(*shape)
    if dtype == "int32" and flat.long().abs().max() > INT32_LIMIT:
        raise UnsupportedError("on integers beyond 32 bits")
    return Value(builder, builder.add_weight(PendingWeight(tensor)), shape).cast(dtype)
