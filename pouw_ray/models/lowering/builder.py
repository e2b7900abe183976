"""Collects weights and nodes in any order, and then numbers the ones that the output needs."""

from typing import NamedTuple

import torch

from chain.codec import encode
from chain.crypto.hashes import hash_bulk
from chain.work import (
    GRAPH_VERSION,
    OPERATIONS,
    Graph,
    GraphInput,
    GraphWeight,
    Operation,
    TensorType,
    infer_type,
)


class PendingWeight(NamedTuple):
    """A tensor that is copied and hashed only if the output turns out to need it."""

    tensor: torch.Tensor
    names: tuple[str, ...] = ()
    group: int | None = None

    def to_bytes(self) -> bytes:
        dtype = torch.float32 if self.tensor.is_floating_point() else torch.int32
        values = self.tensor.detach().to("cpu", dtype).numpy()
        return values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()


class LoweredModule(NamedTuple):
    """What lowering makes of a module: its graph, and the weights that the graph names."""

    graph: Graph
    # The bytes of every weight of the graph, by hash.
    weights: dict[bytes, bytes]
    # For each of `graph.weights`, its keys in the module's `state_dict`. A tied weight has several, and a
    # constant that the module computes or does not save has none.
    names: tuple[tuple[str, ...], ...]


class GraphBuilder:
    """Values have provisional numbers here. A node that repeats an earlier one gets that one's number."""

    def __init__(self, features: GraphInput) -> None:
        self.features, self.bounds = features, features.bounds
        self.types = [features.tensor_type]
        self.nodes: dict[int, Operation] = {}
        self._weights: dict[int, PendingWeight] = {}
        self._known: dict[bytes, int] = {}

    def add_weight(self, weight: PendingWeight) -> int:
        shape = tuple(weight.tensor.shape) or (1,)
        self._weights[len(self.types)] = weight
        self.types.append(TensorType("float32" if weight.tensor.is_floating_point() else "int32", shape))
        return len(self.types) - 1

    def add_node(self, kind: str, inputs: tuple[int, ...], **attributes: object) -> int:
        node = OPERATIONS[kind](inputs, **attributes)
        key = encode(node)
        # Two dropouts of one value must drop different elements.
        if key not in self._known or attributes.get("rate"):
            output = infer_type(node, self.bounds, self.types)
            self._known[key] = len(self.types)
            self.nodes[len(self.types)] = node
            self.types.append(output)
        return self._known[key]

    def finish(self, output: int) -> LoweredModule:
        needed = {output}
        for number, node in reversed(self.nodes.items()):
            if number in needed:
                needed.update(node.inputs)
        pending = {number: weight for number, weight in self._weights.items() if number in needed}
        nodes = {number: node for number, node in self.nodes.items() if number in needed}
        final = {number: place for place, number in enumerate([0, *pending, *nodes])}
        weights, data = [], {}
        for weight in pending.values():
            values = weight.to_bytes()
            shape, digest = tuple(weight.tensor.shape) or (1,), hash_bulk(values)
            data[digest] = values
            is_float = weight.tensor.is_floating_point()
            weights.append(GraphWeight("float32" if is_float else "int32", shape, digest, weight.group))
        numbered = (
            node.replace(inputs=tuple(final[each] for each in node.inputs)) for node in nodes.values()
        )
        graph = Graph(GRAPH_VERSION, self.features, tuple(weights), tuple(numbered))
        return LoweredModule(graph, data, tuple(weight.names for weight in pending.values()))
