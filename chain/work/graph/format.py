"""The graph as it is hashed, sent and stored."""

import math
from typing import Annotated, Literal

from msgspec import Meta

from chain.codec import U16, Hash, Record
from chain.work.graph.operations import Node
from chain.work.graph.operations.base import MAX_AXES, MAX_ELEMENTS, TensorType
from chain.work.graph.sizes import LENGTH, ROWS, Bounds, Shape

# The newest version of the format: of the set of operations, and of what each one computes.
GRAPH_VERSION = 1
MAX_NODES = 1 << 13
MAX_WEIGHTS = 1 << 11
MAX_GROUPS = 16
MAX_ROWS = 1 << 16
MAX_LENGTH = 1 << 15

FixedShape = Annotated[tuple[Annotated[int, Meta(ge=1, le=MAX_ELEMENTS)], ...], Meta(max_length=MAX_AXES)]
Length = Annotated[int, Meta(ge=0, le=MAX_LENGTH)]


class GraphInput(Record, frozen=True):
    """The features of a batch: [rows, *shape], or [rows, *shape, length] if `max_length` is not 0."""

    dtype: Literal["float32", "int32", "uint8"]
    shape: FixedShape
    max_rows: Annotated[int, Meta(ge=1, le=MAX_ROWS)]
    min_length: Length = 0
    max_length: Length = 0

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.max_rows, self.min_length, self.max_length)

    @property
    def tensor_type(self) -> TensorType:
        """Inside the graph, uint8 features are int32."""
        shape: Shape = (ROWS, *self.shape, LENGTH) if self.max_length else (ROWS, *self.shape)
        return TensorType("float32" if self.dtype == "float32" else "int32", shape)


class GraphWeight(Record, frozen=True):
    """A tensor that the graph names by the BLAKE3 hash of its little-endian bytes, in row-major order."""

    dtype: Literal["float32", "int32"]
    shape: FixedShape
    # For a trained weight, the hash of its first values.
    hash: Hash
    # Trained weights of one group share a learning rate. A weight with no group is frozen.
    group: Annotated[int, Meta(ge=0, lt=MAX_GROUPS)] | None = None

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def is_trained(self) -> bool:
        return self.group is not None


class Graph(Record, frozen=True):
    """A model. Its values are numbered: 0 is the input, then come the weights, then each node's output.

    A node reads only values before its own, and the last node gives the model's output.
    """

    version: U16
    input: GraphInput
    weights: Annotated[tuple[GraphWeight, ...], Meta(max_length=MAX_WEIGHTS)]
    nodes: Annotated[tuple[Node, ...], Meta(min_length=1, max_length=MAX_NODES)]

    @property
    def first_node(self) -> int:
        """The number of the first node's output."""
        return 1 + len(self.weights)

    def trained_spans(self) -> dict[int, slice]:
        """Where each trained weight, by its place in `weights`, lies in the flat vector of them all."""
        spans, start = {}, 0
        for place, weight in enumerate(self.weights):
            if weight.is_trained:
                spans[place] = slice(start, start + weight.count)
                start += weight.count
        return spans
