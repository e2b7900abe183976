"""Whether a graph computes what its published model does. The right weights alone might be wired wrongly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from msgspec.structs import replace
from numpy.typing import NDArray

from chain.work import Graph, GraphExecutor, ReadWeight, choose_backend_for, measure_lengths
from pouw_ray.pretrained.auto_model import RowsToLogits, hush_transformers
from pouw_ray.pretrained.tuned import TunedModel

_ROWS = 4


class Comparison:
    """Runs a few rows from all over the data through a result's graph, and through transformers' model."""

    def __init__(self, tuned: TunedModel, read_weight: ReadWeight, features: NDArray[Any]) -> None:
        self._tuned, self._read_weight = tuned, read_weight
        self._rows = [self._trim(row) for row in features[:: max(len(features) // _ROWS, 1)][:_ROWS, None]]

    def run_model(self, wrapper: RowsToLogits) -> list[NDArray[Any]]:
        with torch.no_grad(), hush_transformers():
            return [wrapper(torch.tensor(row)).numpy() for row in self._rows]

    def run_graph(self, graph: Graph, is_trained: bool) -> list[NDArray[Any]]:
        backend = choose_backend_for(self._tuned.model.config, _ROWS)
        executor = GraphExecutor(graph, self._read_weight, backend)
        if is_trained:
            executor.weights[...] = backend.upload(self._tuned.model.flat_weights())
        return [np.array(backend.download(executor.forward(row, None)[0])) for row in self._rows]

    def measure_disagreement(self, found: Sequence[NDArray[Any]], expected: Sequence[NDArray[Any]]) -> float:
        """How far apart two runs' outputs are, as a share of the size of the expected ones."""
        if [it.shape for it in found] != [it.shape for it in expected]:
            return np.inf
        units = self._tuned.provenance.target_units
        offset = units.offset if units else 0.0
        ours, theirs = (
            np.concatenate([_centre(it, offset).ravel() for it in run]) for run in (found, expected)
        )
        size = max(float(np.linalg.norm(theirs)), 1e-3, 1e-4 * abs(offset))
        return float(np.linalg.norm(ours - theirs)) / size

    def find_used(self, wrapper: RowsToLogits, tensors: dict[str, torch.Tensor]) -> str | None:
        """The name of one of the model's tensors on which its outputs depend, if any of these is such."""
        if not tensors:
            return None
        expected = self.run_model(wrapper)

        def is_used(names: Sequence[str]) -> bool:
            # Unlike a gradient, a NaN also shows the use of a buffer, and of a weight that meets only zeros.
            kept = {name: tensors[name].data for name in names}
            for name, values in kept.items():
                tensors[name].data = torch.full_like(values, torch.nan)
            found = self.run_model(wrapper)
            for name, values in kept.items():
                tensors[name].data = values
            return not all(map(np.array_equal, found, expected))

        if not is_used(list(tensors)):
            return None
        return next((name for name in tensors if is_used([name])), next(iter(tensors)))

    def _trim(self, row: NDArray[Any]) -> NDArray[Any]:
        if not self._tuned.model.config.has_tokens:
            return row
        length = max(measure_lengths(row)[0], self._tuned.graph.input.min_length)
        return np.ascontiguousarray(row[..., :length])


def widen(graph: Graph) -> Graph:
    """With every product wide, since the rounding of narrow ones would hide a small difference."""
    nodes = tuple(node.replace(**dict.fromkeys(node.precision_fields, True)) for node in graph.nodes)
    return replace(graph, nodes=nodes)


def _centre(outputs: NDArray[Any], offset: float) -> NDArray[Any]:
    """What all of a row's logits share means nothing, and in GPT-2 is large enough to hide the rest."""
    centred: NDArray[Any] = outputs - (outputs.mean(-1, keepdims=True) if outputs.shape[-1] > 1 else offset)
    return centred
