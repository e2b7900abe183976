"""Runs a graph: forward through its nodes, recording a tape, and backward along the tape."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from chain.crypto.hashes import hash_bulk
from chain.errors import Invalid, Reason, require
from chain.work.backends import Backend
from chain.work.graph.checking import check_graph
from chain.work.graph.format import Graph, GraphInput, GraphWeight
from chain.work.graph.operations.base import Batch, Call, Operation
from chain.work.graph.plan import plan_graph
from chain.work.numerics.arrays import Array

# From a weight's hash to its bytes, in any buffer. The executor never writes to it.
ReadWeight = Callable[[bytes], Any]
# The calls whose outputs need a gradient, in the order in which they ran.
Tape = list[Call]


class _Step(NamedTuple):
    value: int
    node: Operation
    # For each input, whether it needs a gradient, and its number if it is a frozen weight.
    needs: tuple[bool, ...]
    frozen: tuple[int | None, ...]
    last_reads: list[int]


class GraphExecutor:
    """A graph with its weights on one back end.

    `weights` is the flat float32 vector of the trained weights, which the caller may change between passes,
    and `gradient` has the same layout. Either pass may raise `Diverged`, or give values that are not finite.
    """

    def __init__(self, graph: Graph, read_weight: ReadWeight, backend: Backend) -> None:
        self.backend, self.costs = backend, check_graph(graph)
        self.graph, self._steps, self._spans = graph, _list_steps(graph), graph.trained_spans()
        self._frozen: list[Array] = []
        self._cache: dict[tuple[int, object], Any] = {}
        trained = np.empty(self.costs.trained_count, np.float32)
        for place, weight in enumerate(graph.weights):
            values = read_values(weight, read_weight)
            if weight.is_trained:
                trained[self._spans[place]] = values.reshape(-1)
            self._frozen.append(None if weight.is_trained else backend.upload(values))
        self.weights = backend.upload(trained)
        self.gradient = backend.zeros(trained.shape, "float32")

    def with_nodes(self, nodes: tuple[Operation, ...]) -> Self:
        """An executor of other nodes, which shares this one's weights and gradient."""
        other = copy.copy(self)
        other.graph = Graph(self.graph.version, self.graph.input, self.graph.weights, nodes)
        other.costs, other._steps = check_graph(other.graph), _list_steps(other.graph)
        return other

    def forward(self, features: NDArray[Any], noise_key: bytes | None) -> tuple[Array, Tape]:
        """The output, and the tape for `backward`. Without a key it is inference: no dropout, and no tape."""
        rows, length = _measure(self.graph.input, features)
        batch = Batch(self.backend, rows, length, noise_key, self._cache)
        entered = self.backend.upload(features.astype(self.graph.input.tensor_type.dtype, copy=False))
        values = [entered, *self._frozen]
        for place, span in self._spans.items():
            values[1 + place] = self.weights[span].reshape(self.graph.weights[place].shape)
        tape: Tape = []
        # Overflow gives the same infinities everywhere, and the caller looks for them in the results.
        with np.errstate(all="ignore"):
            for value, node, needs, frozen, last_reads in self._steps:
                call = Call(batch, value, (False,) * len(needs) if noise_key is None else needs, frozen)
                values.append(node.forward(call, [values[each] for each in node.inputs]))
                if True in call.needs:
                    tape.append(call)
                for each in last_reads:
                    values[each] = None
        return values[-1], tape

    def backward(self, tape: Tape, output_gradient: Array) -> None:
        """Fills `gradient`, and uses the tape up.

        Float addition depends on its order, so the order is part of the format: a value's shares of gradient
        add up from its last reader to its first, and within one reader from the first input to the last.
        """
        if not tape:
            raise ValueError("the tape is from inference, or has been used")
        first_node = self.graph.first_node
        gradients = {tape[-1].index: output_gradient}
        unwritten = set(self._spans)
        with np.errstate(all="ignore"):
            while tape:
                call = tape.pop()
                node = self.graph.nodes[call.index - first_node]
                shares = node.backward(call, gradients.pop(call.index))
                for value, is_needed, share in zip(node.inputs, call.needs, shares, strict=False):
                    if is_needed and value < first_node:
                        self._add_to_weight(value - 1, share, unwritten)
                    elif is_needed:
                        gradients[value] = gradients[value] + share if value in gradients else share
        for place in unwritten:
            self.gradient[self._spans[place]] = 0.0

    def _add_to_weight(self, place: int, share: Array, unwritten: set[int]) -> None:
        total = self.gradient[self._spans[place]].reshape(share.shape)
        if place in unwritten:
            unwritten.remove(place)
            total[...] = share
        else:
            total += share


def read_values(weight: GraphWeight, read_weight: ReadWeight) -> NDArray[Any]:
    """A weight's values, checked against its hash. They are a view of the buffer, if that is aligned."""
    data = np.frombuffer(read_weight(weight.hash), np.uint8)
    is_right = len(data) == 4 * weight.count and hash_bulk(data.data) == weight.hash
    require(
        is_right, Reason.WRONG_WEIGHT, f"the bytes of weight {weight.hash.hex()[:16]} do not match the graph"
    )
    values = data.view(np.dtype(weight.dtype).newbyteorder("<")).reshape(weight.shape)
    return np.require(values, weight.dtype, ["ALIGNED"])


def _list_steps(graph: Graph) -> list[_Step]:
    types, last_reads = plan_graph(graph)
    frozen = {value for value, weight in enumerate(graph.weights, 1) if not weight.is_trained}
    return [
        _Step(
            value,
            node,
            tuple(types[value].needs_gradient and types[each].needs_gradient for each in node.inputs),
            tuple(each if each in frozen else None for each in node.inputs),
            last_reads[value - graph.first_node],
        )
        for value, node in enumerate(graph.nodes, graph.first_node)
    ]


def _measure(expected: GraphInput, features: NDArray[Any]) -> tuple[int, int]:
    """The batch's rows and length, which must be among those for which the graph was checked."""
    rows, *rest = features.shape or (0,)
    length = rest.pop() if expected.max_length and rest else 0
    fits = features.dtype == expected.dtype and tuple(rest) == expected.shape
    if not (fits and 1 <= rows <= expected.max_rows and expected.min_length <= length <= expected.max_length):
        detail = f"the features are {features.dtype} {list(features.shape)}, and the graph takes {expected}"
        raise Invalid(Reason.WRONG_BATCH, detail)
    return rows, length
