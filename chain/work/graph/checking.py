"""Whether a stranger's graph may run, and what it costs.

Every replica must reach the same verdict, so this counts in integers, reads no weights, and takes time in
proportion to the graph's bytes.
"""

from dataclasses import dataclass

from chain.codec import check_version, decode, encode
from chain.errors import Reason, require
from chain.work.graph.format import GRAPH_VERSION, Graph
from chain.work.graph.operations.base import CALL_COST, ELEMENT_COST, Cost
from chain.work.graph.plan import GraphPlan, plan_graph
from chain.work.graph.sizes import Shape, Size, collect, size_at, terms_of

MAX_GRAPH_BYTES = 1 << 18
MAX_TRAINED = 1 << 28
MAX_FROZEN = 1 << 31
MAX_PEAK_BYTES = 1 << 36
MAX_OPERATIONS = 1 << 46
# Bools take less, but count the same.
ELEMENT_BYTES = 4


@dataclass(frozen=True)
class GraphCosts:
    """Work is counted in 8-bit multiply-adds, with everything else converted by the time that it takes."""

    trained_count: int
    frozen_count: int
    # An upper bound for one pass forward and back over the largest batch. It includes the weights and their
    # gradient, but no optimizer's state.
    peak_bytes: int
    # Of the model's output, with polynomials for the rows and the length.
    output_shape: Shape
    forward_work: Size
    backward_work: Size

    def operations(self, rows: int, length: int = 0) -> int:
        """Of one pass forward and back."""
        return self.inference_operations(rows, length) + size_at(self.backward_work, rows, length)

    def inference_operations(self, rows: int, length: int = 0) -> int:
        return size_at(self.forward_work, rows, length)


def check_graph(graph: Graph) -> GraphCosts:
    """A graph that passes runs on any features and weights of the stated shapes, within the stated costs."""
    check_version("the graph", graph.version, GRAPH_VERSION)
    data = encode(graph)
    _check_limit(len(data), MAX_GRAPH_BYTES, "bytes")
    # Only decoding checks the bounds of fields, and this graph may have been built in memory.
    graph = decode(Graph, data)
    costs = _add_up_costs(graph, plan_graph(graph))
    _check_limit(costs.trained_count, MAX_TRAINED, "trained weights")
    _check_limit(costs.frozen_count, MAX_FROZEN, "frozen weights")
    _check_limit(costs.peak_bytes, MAX_PEAK_BYTES, "bytes of memory for its largest batch")
    largest = costs.operations(graph.input.max_rows, graph.input.max_length)
    _check_limit(largest, MAX_OPERATIONS, "operations for its largest batch")
    return costs


def _check_limit(count: int, limit: int, what: str) -> None:
    require(count <= limit, Reason.GRAPH_TOO_LARGE, f"it has {count:,} {what}, and the limit is {limit:,}")


def _add_up_costs(graph: Graph, plan: GraphPlan) -> GraphCosts:
    types, costs = plan.types, []
    forward, backward = [], []
    for node, output in zip(graph.nodes, types[graph.first_node :], strict=True):
        cost = node.cost([types[value] for value in node.inputs], output)
        costs.append(cost)
        forward += [*terms_of(cost.forward), (0, 0, CALL_COST)]
        if output.needs_gradient:
            backward += [*terms_of(cost.backward), (0, 0, CALL_COST)]
    trained = sum(each.count for each in graph.weights if each.is_trained)
    frozen = sum(each.count for each in graph.weights) - trained
    peak = frozen + 2 * trained + _count_peak_elements(graph, plan, costs)
    backward.append((0, 0, trained * ELEMENT_COST))
    output_shape = types[-1].shape
    return GraphCosts(
        trained, frozen, peak * ELEMENT_BYTES, output_shape, collect(forward), collect(backward)
    )


def _count_peak_elements(graph: Graph, plan: GraphPlan, costs: list[Cost]) -> int:
    """Beside the weights. A gradient lives between the same nodes as its value, so one walk bounds both."""
    largest = graph.input.bounds.at_largest
    sizes = [largest(each.kept_elements) for each in plan.types]
    # The caller holds the features, the output and the output's gradient throughout.
    lasting = sizes[0] + 2 * sizes[-1]
    alive, kept, peak = sizes[0], 0, 0
    for place, (node, cost) in enumerate(zip(graph.nodes, costs, strict=True)):
        value = graph.first_node + place
        alive += sizes[value]
        lasting += largest(cost.cached)
        kept += largest(cost.kept) if plan.types[value].needs_gradient else 0
        # An input's new share of gradient, and its sum with the earlier shares.
        shares = sum(
            2 * largest(plan.types[each].elements) for each in node.inputs if plan.types[each].needs_gradient
        )
        peak = max(peak, kept + alive + shares + largest(cost.scratch))
        alive -= sum(sizes[dead] for dead in plan.last_reads[place])
    return lasting + peak
