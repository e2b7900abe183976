"""What every operation is made of."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from msgspec import Meta, structs

from chain.codec import U16, Record
from chain.crypto.hashes import hash_of
from chain.errors import Reason, require
from chain.work.backends import Backend
from chain.work.graph.sizes import Bounds, Shape, Size, StatedSize, count_elements, size_at
from chain.work.numerics.arrays import Array

MAX_AXES = 8
MAX_INPUTS = 64
# Rows, and length twice for attention's scores. The bound keeps polynomials short and the check quick.
MAX_VARYING_AXES = 3
# Every place in a tensor then has an int32 index.
MAX_ELEMENTS = 1 << 30
# Costs are in 8-bit multiply-adds. Reading or writing one element in memory takes about as long as this many,
ELEMENT_COST = 64
# and one call from Python as long as this many.
CALL_COST = 1 << 19

DataType = Literal["float32", "int32", "bool"]
Axis = Annotated[int, Meta(ge=0, lt=MAX_AXES)]
StatedShape = Annotated[tuple[StatedSize, ...], Meta(min_length=1, max_length=MAX_AXES)]
DropoutRate = Annotated[float, Meta(ge=0, le=0.99)]
Arrays = Sequence[Array]


class TensorType(NamedTuple):
    """What is known of a value before the graph runs. It has at least one axis."""

    dtype: DataType
    shape: Shape
    needs_gradient: bool = False
    is_weight: bool = False

    @property
    def elements(self) -> Size:
        return count_elements(self.shape)

    @property
    def kept_elements(self) -> Size:
        """What keeping it for the backward pass costs. A weight is in memory anyway."""
        return 0 if self.is_weight else self.elements


Types = Sequence[TensorType]


class Cost(NamedTuple):
    """The work of one node, and upper bounds on its memory in elements of four bytes."""

    forward: Size
    backward: Size
    # On the tape, from the forward pass to the backward pass.
    kept: Size = 0
    # While the node runs, beside its inputs, its output and their gradients.
    scratch: Size = 0
    # For as long as the executor lives.
    cached: Size = 0


class PassContext(NamedTuple):
    """What all the nodes of one pass share."""

    backend: Backend
    rows: int
    length: int
    # Names the pass's randomness. None in inference.
    noise_key: Sequence[object] | None
    # What has been made from frozen weights, which outlives the pass.
    cache: dict[tuple[int, object], Any]


class Call:
    """One node's part in one pass, and its entry on the tape.

    `needs` says which inputs need a gradient. `forward` leaves in `saved` whatever `backward` will read, and
    no more than that, since everything else is freed as soon as its last reader has run.
    """

    __slots__ = ("backend", "context", "frozen", "index", "needs", "saved")

    def __init__(
        self, context: PassContext, index: int, needs: Sequence[bool], frozen: Sequence[int | None]
    ) -> None:
        self.context, self.backend, self.index = context, context.backend, index
        self.needs, self.frozen = needs, frozen
        self.saved: Any = None

    def size(self, size: Size) -> int:
        return size_at(size, self.context.rows, self.context.length)

    def shape(self, shape: Shape) -> tuple[int, ...]:
        return tuple([each if isinstance(each, int) else self.size(each) for each in shape])

    def drop_out(self, x: Array, rate: float) -> Array:
        """The same node drops the same elements each time, so this serves for the gradient too."""
        if self.context.noise_key is None or not rate:
            return x
        return self.backend.dropout(x, hash_of("graph dropout", self.context.noise_key, self.index), rate)

    def right_operand(self, position: int, layout: object, wide: bool, arrange: Callable[[], Array]) -> Any:
        """The matrix that `arrange` makes of an input. A frozen weight is quantized once for each layout."""
        weight, cache = self.frozen[position], self.context.cache
        if weight is None:
            return arrange()
        key = weight, (layout, wide)
        if key not in cache:
            cache[key] = self.backend.prepare_right(arrange(), wide)
        return cache[key]


class Operation(Record, frozen=True):
    """A node of a graph: an operation, its attributes, and the numbers of the values that it reads.

    A subclass with a tag is part of the format. It never writes to its inputs or to the gradient it is given,
    since other nodes may share them.
    """

    inputs: Annotated[tuple[U16, ...], Meta(max_length=MAX_INPUTS)]

    # The least and the greatest number of inputs.
    arity: ClassVar[tuple[int, int]] = (1, 1)
    passes_gradient: ClassVar[bool] = True
    # The attributes that choose 16 bits over 8, one for each matrix product.
    precision_fields: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def kind(cls) -> str:
        return str(cls.__struct_config__.tag)

    def replace(self, **attributes: object) -> Self:
        return structs.replace(self, **attributes)

    def first_version(self) -> int:
        """The first version of the graph format that has this operation with these attributes.

        An operation overrides this if it, or a value of one of its attributes, came later. Otherwise a new
        release would accept, under old rules, a graph that the release of their day found malformed.
        """
        return 1

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        """The output's type. It refuses whatever could make `forward` or `backward` fail in any batch."""
        raise NotImplementedError

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        """By default, one pass over the output in each direction, with nothing kept."""
        return pass_over(output.elements)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        raise NotImplementedError

    def backward(self, call: Call, gradient: Array) -> Arrays:
        """From the output's gradient to each input's. Where `call.needs` is false, anything will do."""
        raise NotImplementedError


def expect(condition: object, detail: str) -> None:
    require(condition, Reason.BAD_GRAPH, detail)


def expect_floats(inputs: Types) -> None:
    expect(all(each.dtype == "float32" for each in inputs), "its inputs must be float32")


def expect_tensor(bounds: Bounds, shape: Shape) -> None:
    """Refuses a shape that no value may have, whether a node gives it or only uses it inside."""
    expect(1 <= len(shape) <= MAX_AXES, f"a tensor must have 1 to {MAX_AXES} axes")
    varying = sum(not isinstance(extent, int) for extent in shape)
    expect(varying <= MAX_VARYING_AXES, f"at most {MAX_VARYING_AXES} axes may vary with the batch")
    expect(all(map(bounds.is_extent, shape)), "an axis is empty in some batch, or shrinks as batches grow")
    fits = math.prod(map(bounds.at_largest, shape)) <= MAX_ELEMENTS
    require(fits, Reason.GRAPH_TOO_LARGE, f"a tensor may have at most {MAX_ELEMENTS:,} elements")


def pass_over(elements: Size, times: int = 1, kept: Size = 0) -> Cost:
    work = elements * (times * ELEMENT_COST)
    return Cost(work, work * 2, kept, scratch=elements * 4)


def broadcast(*shapes: Shape) -> Shape:
    """NumPy's rule. Only an axis that is always 1 stretches, and not one that is 1 in some batches."""
    axes = max(len(shape) for shape in shapes)
    result: list[Size] = [1] * axes
    for shape in shapes:
        for axis, extent in enumerate(shape, axes - len(shape)):
            if extent != 1:
                expect(result[axis] in (1, extent), "its inputs' shapes do not broadcast")
                result[axis] = extent
    return tuple(result)


def sum_to_shape(backend: Backend, gradient: Array, shape: Sequence[int]) -> Array:
    """The gradient of broadcasting: one sum over all the axes that were stretched."""
    padded = (1,) * (gradient.ndim - len(shape)) + tuple(shape)
    summed = [axis for axis, extent in enumerate(padded) if extent != gradient.shape[axis]]
    if not summed:
        return gradient.reshape(shape)
    kept = [axis for axis, extent in enumerate(padded) if extent != 1]
    count = count_elements(padded)
    if not kept or kept[-1] < summed[0]:
        return backend.sum_last(gradient.reshape(count, -1)).reshape(shape)
    order = summed + [axis for axis in range(gradient.ndim) if axis not in summed]
    return backend.sum_first(backend.permute(gradient, order).reshape(-1, count)).reshape(shape)
