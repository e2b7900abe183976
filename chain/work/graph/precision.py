"""Chooses between narrow and wide for each product, by what narrowing does to the gradient of one batch.

Most products lose nothing that matters at 8 bits, and a few, such as a language model's output layer, ruin
the gradient. Trying each in turn would take a pass for each, so the search tries sets and halves the worst.
Only a client runs this, and the graph records the outcome, so it need not be exact.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chain.work.graph.executor import GraphExecutor
from chain.work.graph.format import Graph
from chain.work.graph.operations.base import Operation
from chain.work.graph.plan import plan_graph
from chain.work.numerics.arrays import Array
from chain.work.numerics.divergence import Diverged

# Every trial drops the same elements, so that only the rounding differs.
NOISE_KEY = b"precision"

# A node's place, and the attribute that makes one of its products wide.
Product = tuple[int, str]


class PrecisionChoice(NamedTuple):
    """A graph with each product made narrow or wide, and how good its gradient is."""

    graph: Graph
    # Three quarters of the trained weights have a gradient at least this close to that with wide products.
    cosine: float
    narrow_count: int
    wide_count: int


def choose_precision(
    executor: GraphExecutor,
    features: NDArray[Any],
    loss_gradient: Callable[[Array], Array],
    least_cosine: float = 0.99,
    max_trials: int = 24,
    least_saving: float = 0.3,
) -> PrecisionChoice:
    """The executor's graph with as many narrow products as the search finds harmless.

    `loss_gradient` takes the output for `features` to the loss's gradient. A trial is one pass forward and
    back. After `max_trials` of them the search stops halving, and makes whole sets wide.
    Only nodes that narrowing would spare `least_saving` of their work are tried.
    """
    nodes = executor.graph.nodes
    products = [(place, name) for place, node in enumerate(nodes) for name in node.precision_fields]
    savings = _compute_savings(executor.graph)
    worthwhile = tuple(product for product in products if savings[product[0]] >= least_saving)
    trials = _Trials(executor, features, loss_gradient)
    # The sets that are still narrow, each with the harm that it does alone. Small harms add up.
    harms = {worthwhile: trials.harm(worthwhile)}
    while True:
        narrow = [product for each in harms for product in each]
        if sum(harms.values()) <= 1 - least_cosine and (harm := trials.harm(narrow)) <= 1 - least_cosine:
            graph = executor.with_nodes(_narrowed(nodes, narrow)).graph
            return PrecisionChoice(graph, 1 - harm, len(narrow), len(products) - len(narrow))
        worst = max(harms, key=harms.__getitem__)
        del harms[worst]
        if len(worst) > 1 and trials.count < max_trials:
            halves = worst[: len(worst) // 2], worst[len(worst) // 2 :]
            harms |= {half: trials.harm(half) for half in halves}


def _compute_savings(graph: Graph) -> dict[int, float]:
    """For each node with products, the share of its work on the largest batch that narrowing them saves.

    It is small for thin matrices, such as an adapter's or attention's. Their time goes into rounding the
    operands, which takes longer for a narrow product than for a wide one.
    """
    types, savings = plan_graph(graph).types, {}
    for place, node in enumerate(graph.nodes):
        if node.precision_fields:
            inputs, output = [types[value] for value in node.inputs], types[graph.first_node + place]
            forms = (node.replace(**dict.fromkeys(node.precision_fields, wide)) for wide in (False, True))
            narrow, wide = (graph.input.bounds.at_largest(it.cost(inputs, output).forward) for it in forms)
            savings[place] = 1 - narrow / wide
    return savings


class _Trials:
    """Compares gradients with the one that wide products give."""

    def __init__(
        self, executor: GraphExecutor, features: NDArray[Any], loss_gradient: Callable[[Array], Array]
    ) -> None:
        self._executor, self._features, self._loss_gradient = executor, features, loss_gradient
        self._harms: dict[frozenset[Product], float] = {frozenset(): 0.0}
        self._reference = [each.copy() for each in self._gradients(())]

    @property
    def count(self) -> int:
        return len(self._harms)

    def harm(self, narrow: Collection[Product]) -> float:
        """One minus the lower quartile of the weights' cosines.

        The least cosine would mislead: some weights, such as the bias of attention's keys, have a gradient of
        zero, and show only noise.
        """
        key = frozenset(narrow)
        if key not in self._harms:
            try:
                pairs = zip(self._reference, self._gradients(narrow), strict=True)
                cosines = [_cosine(wide, other) for wide, other in pairs if wide.any()]
            except Diverged:
                cosines = [0.0]
            self._harms[key] = 1 - sorted(cosines)[len(cosines) // 4] if cosines else 1.0
        return self._harms[key]

    def _gradients(self, narrow: Collection[Product]) -> list[NDArray[np.float32]]:
        executor = self._executor.with_nodes(_narrowed(self._executor.graph.nodes, narrow))
        output, tape = executor.forward(self._features, NOISE_KEY)
        executor.backward(tape, self._loss_gradient(output))
        gradient = executor.backend.download(executor.gradient)
        return [gradient[span] for span in executor.graph.trained_spans().values()]


def _narrowed(nodes: tuple[Operation, ...], narrow: Collection[Product]) -> tuple[Operation, ...]:
    """With just these products narrow."""
    chosen = set(narrow)
    return tuple(
        node.replace(**{name: (place, name) not in chosen for name in node.precision_fields})
        for place, node in enumerate(nodes)
    )


def _cosine(a: NDArray[np.floating[Any]], b: NDArray[np.floating[Any]]) -> float:
    a, b = a.astype(np.float64), b.astype(np.float64)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(a @ b / np.sqrt((a @ a) * (b @ b))))
