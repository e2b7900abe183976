"""Operations that move elements about and compute nothing."""

import math
from itertools import accumulate, pairwise
from typing import Annotated

from msgspec import Meta

from chain.codec import U32
from chain.work.backends import Backend
from chain.work.graph.operations.base import (
    CALL_COST,
    MAX_AXES,
    MAX_INPUTS,
    Arrays,
    Axis,
    Call,
    Cost,
    Operation,
    StatedShape,
    TensorType,
    Types,
    broadcast,
    expect,
    pass_over,
    sum_to_shape,
)
from chain.work.graph.sizes import Bounds, Shape, Size, StatedSize, count_elements, is_plain
from chain.work.numerics.arrays import Array


class Reshape(Operation, frozen=True, tag="reshape"):
    """The same elements in row-major order, in another shape."""

    shape: StatedShape

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect(count_elements(self.shape) == inputs[0].elements, "it changes the number of elements")
        return TensorType(inputs[0].dtype, self.shape)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        call.saved = inputs[0].shape
        return inputs[0].reshape(call.shape(self.shape))

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return (gradient.reshape(call.saved),)


class Permute(Operation, frozen=True, tag="permute"):
    """Axis i of the output is axis `order[i]` of the input."""

    order: Annotated[tuple[Axis, ...], Meta(max_length=MAX_AXES)]

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        (x,) = inputs
        expect(sorted(self.order) == list(range(len(x.shape))), "it must name each axis once")
        return TensorType(x.dtype, tuple(x.shape[axis] for axis in self.order))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return Cost(0, 0)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        return call.backend.permute(inputs[0], self.order)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return (call.backend.permute(gradient, [self.order.index(axis) for axis in range(gradient.ndim)]),)


class Expand(Operation, frozen=True, tag="expand"):
    """Broadcasts its input to a shape."""

    shape: StatedShape

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect(broadcast(inputs[0].shape, self.shape) == self.shape, "it cannot shrink its input")
        return TensorType(inputs[0].dtype, self.shape)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        call.saved = inputs[0].shape
        return call.backend.expand(inputs[0], call.shape(self.shape))

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return (sum_to_shape(call.backend, gradient, call.saved),)


class Slice(Operation, frozen=True, tag="slice"):
    """`count` places along one axis, `step` apart."""

    axis: Axis
    start: StatedSize
    count: StatedSize
    step: Annotated[int, Meta(ge=1, le=1 << 20)] = 1

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        (x,) = inputs
        expect(self.axis < len(x.shape), "its input has no such axis")
        last = self.start + (self.count - 1) * self.step
        is_inside = bounds.least(self.start) >= 0 and bounds.least(x.shape[self.axis] - last) >= 1
        expect(is_plain(self.start) and is_inside, "it reaches outside its input")
        return TensorType(x.dtype, _with_extent(x.shape, self.axis, self.count))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return Cost(pass_over(output.elements).forward, pass_over(inputs[0].elements).backward)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        start = call.size(self.start)
        part = _along(self.axis, slice(start, start + call.size(self.count) * self.step, self.step))
        call.saved = inputs[0].shape, part
        # A view would keep the whole input in memory, which the graph's peak does not allow for.
        return call.backend.copy(inputs[0][part])

    def backward(self, call: Call, gradient: Array) -> Arrays:
        shape, part = call.saved
        whole = call.backend.zeros(shape, "float32")
        whole[part] = gradient
        return (whole,)


class Concatenate(Operation, frozen=True, tag="concatenate"):
    """Its inputs, joined along one axis."""

    axis: Axis

    arity = (2, MAX_INPUTS)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect(all(self.axis < len(each.shape) for each in inputs), "an input has no such axis")
        others = {(each.dtype, _with_extent(each.shape, self.axis, 1)) for each in inputs}
        expect(len(others) == 1, "its inputs differ in type, or along another axis")
        extent = sum(each.shape[self.axis] for each in inputs)
        return TensorType(inputs[0].dtype, _with_extent(inputs[0].shape, self.axis, extent))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        work = pass_over(output.elements).forward + len(inputs) * CALL_COST
        return Cost(work, work)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        call.saved = [each.shape[self.axis] for each in inputs]
        return call.backend.concatenate(inputs, self.axis)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        spans = pairwise(accumulate(call.saved, initial=0))
        return [
            call.backend.copy(gradient[_along(self.axis, slice(*span))]) if is_needed else None
            for span, is_needed in zip(spans, call.needs, strict=True)
        ]


class Take(Operation, frozen=True, tag="take"):
    """Looks up rows of a table: [count, ...] and indices of any shape give [*that shape, ...].

    An index outside the table reads the nearest row, the first or the last. Indices come from a stranger's
    data, so they can be neither trusted nor checked beforehand.
    """

    # This row gets no gradient, like `padding_idx` in PyTorch.
    padding_row: U32 | None = None

    arity = (2, 2)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        table, indices = inputs
        expect(indices.dtype == "int32", "its indices must be int32")
        expect((self.padding_row or 0) < bounds.least(table.shape[0]), "its table has no such padding row")
        return TensorType(table.dtype, indices.shape + table.shape[1:])

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        table, indices = inputs
        # A table that is a view is copied, and one that is trained gets a whole table of gradients.
        whole = table.elements if table.needs_gradient else table.kept_elements
        return pass_over(output.elements + indices.elements * 4 + whole, kept=indices.elements)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        backend, (table, indices) = call.backend, inputs
        flat = _clamp(backend, indices.reshape(-1), len(table))
        call.saved = table.shape, flat
        return table[flat].reshape(*indices.shape, *table.shape[1:])

    def backward(self, call: Call, gradient: Array) -> Arrays:
        shape, flat = call.saved
        rows = call.backend.scatter_add_rows(shape[0], flat, gradient.reshape(len(flat), -1))
        if self.padding_row is not None:
            rows[self.padding_row] = 0.0
        return rows.reshape(shape), None


class Gather(Operation, frozen=True, tag="gather"):
    """From [..., n] and indices [..., m], the elements [..., m]. Indices are clamped as in `take`."""

    arity = (2, 2)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        x, indices = inputs
        expect(indices.dtype == "int32", "its indices must be int32")
        expect(x.shape[:-1] == indices.shape[:-1], "its leading axes differ")
        return TensorType(x.dtype, indices.shape)

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        return pass_over(inputs[0].elements + output.elements * 3, kept=output.elements)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        backend, (x, indices) = call.backend, inputs
        places = _clamp(backend, indices.reshape(-1, indices.shape[-1]), x.shape[-1])
        flat = (places + backend.positions(len(places))[:, None] * x.shape[-1]).reshape(-1)
        call.saved = x.shape, flat
        return x.reshape(-1)[flat].reshape(indices.shape)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        shape, flat = call.saved
        return call.backend.scatter_add_rows(math.prod(shape), flat, gradient.reshape(-1, 1)).reshape(
            shape
        ), None


def _clamp(backend: Backend, indices: Array, count: int) -> Array:
    return backend.where(indices < 0, 0, backend.where(indices >= count, count - 1, indices))


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, part)


def _with_extent(shape: Shape, axis: int, extent: Size) -> Shape:
    return (*shape[:axis], extent, *shape[axis + 1 :])
