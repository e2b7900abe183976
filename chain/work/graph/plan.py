"""What follows from a graph's structure: each value's type, which need gradients, and when each is dead."""

from typing import NamedTuple

from chain.errors import Invalid
from chain.work.graph.format import Graph
from chain.work.graph.operations.base import Operation, TensorType, expect, expect_tensor
from chain.work.graph.sizes import LENGTH, ROWS, Bounds


class GraphPlan(NamedTuple):
    """What the checker and the executor both need to know of a graph before it runs."""

    # By the number of the value.
    types: list[TensorType]
    # For each node, the values that no later node reads.
    last_reads: list[list[int]]


def plan_graph(graph: Graph) -> GraphPlan:
    """Refuses a graph that is not well formed. Its fields must be within their bounds, as after decoding."""
    types = _infer_types(graph)
    _check_output(types[-1])
    needs = _find_gradients(graph, types)
    expect(needs[-1], "the output depends on no trained weight")
    types = [each._replace(needs_gradient=need) for each, need in zip(types, needs, strict=True)]
    return GraphPlan(types, _find_last_reads(graph))


def infer_type(node: Operation, bounds: Bounds, types: list[TensorType]) -> TensorType:
    """The type of a node's output, given those of all the values before it."""
    least, most = node.arity
    expect(least <= len(node.inputs) <= most, "it has the wrong number of inputs")
    expect(all(value < len(types) for value in node.inputs), "it reads a value that comes after it")
    output = node.infer(bounds, [types[value] for value in node.inputs])
    expect_tensor(bounds, output.shape)
    return output


def _infer_types(graph: Graph) -> list[TensorType]:
    bounds = graph.input.bounds
    is_ordered = min(1, bounds.max_length) <= bounds.min_length <= bounds.max_length
    expect(is_ordered, "the least length must be from 1 to the greatest")
    expect(all(each.dtype == "float32" for each in graph.weights if each.is_trained), "only floats can train")
    types = [graph.input.tensor_type]
    types += [TensorType(each.dtype, each.shape, is_weight=True) for each in graph.weights]
    for each in types:
        expect_tensor(bounds, each.shape)
    for place, node in enumerate(graph.nodes):
        try:
            expect(node.first_version() <= graph.version, f"version {graph.version} of the format lacks it")
            types.append(infer_type(node, bounds, types))
        except Invalid as error:
            raise Invalid(error.reason, f"node {place} ({node.kind()}): {error.detail}") from None
    return types


def _check_output(output: TensorType) -> None:
    shape = output.shape
    is_scores = len(shape) in (2, 3) and shape[0] == ROWS and isinstance(shape[-1], int)
    is_scores = is_scores and (shape[1] == LENGTH or isinstance(shape[1], int))
    detail = f"the output must be float32 [rows, outputs] or [rows, length, outputs], not {list(shape)}"
    expect(output.dtype == "float32" and is_scores, detail)


def _find_gradients(graph: Graph, types: list[TensorType]) -> list[bool]:
    """A value needs a gradient if it lies on a path of floats from a trained weight to the output."""
    follows_weight = [False, *(each.is_trained for each in graph.weights)]
    for value, node in enumerate(graph.nodes, graph.first_node):
        passes = node.passes_gradient and types[value].dtype == "float32"
        follows_weight.append(passes and any(follows_weight[each] for each in node.inputs))
    needs = [False] * (len(types) - 1) + follows_weight[-1:]
    for value in reversed(range(graph.first_node, len(types))):
        if needs[value]:
            for each in graph.nodes[value - graph.first_node].inputs:
                needs[each] = follows_weight[each]
    return needs


def _find_last_reads(graph: Graph) -> list[list[int]]:
    last_reader = {value: place for place, node in enumerate(graph.nodes) for value in node.inputs}
    # An unread weight would be fetched, and an unread node paid for, to no purpose.
    is_all_read = len(last_reader) == len(graph.weights) + len(graph.nodes)
    expect(is_all_read, "the input, every weight and every node but the last must be read")
    last_reads: list[list[int]] = [[] for _ in graph.nodes]
    for value, place in last_reader.items():
        last_reads[place].append(value)
    return last_reads
