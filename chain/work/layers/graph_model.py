"""How a graph enters a task: as the only layer of its training config."""

from functools import lru_cache
from typing import Annotated

from msgspec import Meta

from chain.codec import ZERO_HASH, Hash, Record, decode
from chain.errors import Reason, require
from chain.work.graph.checking import MAX_GRAPH_BYTES, GraphCosts, check_graph
from chain.work.graph.format import MAX_GROUPS, MAX_ROWS, Graph
from chain.work.graph.sizes import ROWS, size_at
from chain.work.layers.base import BaseLayer, Parameter, Shape, describe_shape


class WeightGroup(Record, frozen=True):
    """The settings that a graph's trained weights of one group share."""

    # Their learning rate, as a multiple of the optimiser's. A new head learns faster than a pretrained body.
    rate_factor: Annotated[float, Meta(ge=1e-6, le=1e6)] = 1.0
    # Whether the optimiser's weight decay applies. Biases and norms usually have none.
    decays: bool = True


class GraphModel(BaseLayer, frozen=True, tag="graph"):
    """A whole model as a graph, with the settings of its training that layer lists do not have.

    It is a layer only because stored records cannot gain fields, while the union of layers can gain a member.
    """

    # An encoded `Graph`. Task records are decoded with every block, and few readers need its nodes.
    graph: Annotated[bytes, Meta(max_length=MAX_GRAPH_BYTES)]
    groups: Annotated[tuple[WeightGroup, ...], Meta(min_length=1, max_length=MAX_GROUPS)]
    # The rows of one optimiser step. An iteration takes as many steps as its batch holds, and sends once.
    step_rows: Annotated[int, Meta(ge=1, le=MAX_ROWS)]
    # A gradient that is longer than this is scaled down to it.
    max_gradient_norm: Annotated[float, Meta(ge=1e-6, le=1e6)] | None = None
    # Of the client's account of what the weights and the outputs mean. Only a full audit reads it.
    description_hash: Hash = ZERO_HASH

    @property
    def checked_graph(self) -> Graph:
        return _open(self.graph)[0]

    @property
    def costs(self) -> GraphCosts:
        return _open(self.graph)[1]

    @property
    def max_length(self) -> int:
        """Of a row of tokens, or 0 if the rows are no sequences."""
        return self.checked_graph.input.max_length

    def output_shape(self, shape: Shape) -> Shape:
        expected, output = self.checked_graph.input, self.costs.output_shape
        row_shape = (*expected.shape, self.max_length) if self.max_length else expected.shape
        detail = f"takes rows of {describe_shape(row_shape)}, and the data has {describe_shape(shape)}"
        require(tuple(shape) == row_shape, Reason.BAD_TRAINING_CONFIG, detail)
        require(output[:1] == (ROWS,), Reason.BAD_TRAINING_CONFIG, "must give one output for each row")
        return tuple(size_at(size, expected.max_rows, self.max_length) for size in output[1:])

    def parameters(self, shape: Shape) -> tuple[Parameter, ...]:
        return (Parameter("trained", (self.costs.trained_count,)),)


@lru_cache(maxsize=32)
def _open(data: bytes) -> tuple[Graph, GraphCosts]:
    graph = decode(Graph, data)
    return graph, check_graph(graph)
