"""The client's trial of a graph on one small batch, which chooses each product's precision."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work import (
    Graph,
    GraphExecutor,
    ReadWeight,
    Rows,
    TrainingConfig,
    choose_backend,
    choose_precision,
    measure_lengths,
    random_uniform,
)
from pouw_ray.pretrained import defaults

# Told what is being done, and how many of how many parts are finished. A total of 0 is unknown.
OnProgress = Callable[[str, int, int], object]
# With fewer, the search could not even halve the products twice.
_FEWEST_TRIALS = 6


class Pilot:
    """Its time is bounded by counting operations and not by a clock, so one task always gives one graph."""

    def __init__(self, config: TrainingConfig, graph: Graph, read_weight: ReadWeight, rows: Rows) -> None:
        self._config, self._spread = config, float(rows.targets.std(dtype=np.float64)) or 1.0
        self._executor = GraphExecutor(graph, read_weight, choose_backend(config))
        count = min(defaults.PILOT_ROWS, graph.input.max_rows)
        while count > 1 and self._count_trials(self._pick(rows, count)) < defaults.PILOT_TRIALS:
            count //= 2
        self._batch = self._pick(rows, count)
        self._stir_zeros()

    def choose_precision(self, on_progress: OnProgress) -> Graph:
        """A model that is too slow to try stays wide throughout, which is always safe."""
        trials, counter = min(self._count_trials(self._batch), defaults.PILOT_TRIALS), itertools.count(1)
        if trials < _FEWEST_TRIALS:
            return self._executor.graph
        report = partial(on_progress, "choosing the precision")

        def differentiate(output: Any) -> Any:
            report(min(next(counter), trials), trials)
            return self._differentiate(output)

        return choose_precision(self._executor, self._batch.features, differentiate, max_trials=trials).graph

    def measure_gradient(self) -> float:
        """The length of the batch's gradient."""
        executor = self._executor
        output, tape = executor.forward(self._batch.features, b"pilot")
        executor.backward(tape, self._differentiate(output))
        return float(np.linalg.norm(executor.backend.download(executor.gradient)))

    def _pick(self, rows: Rows, count: int) -> Rows:
        """From all over the file, which may be sorted by label."""
        batch = rows[(2 * np.arange(count) + 1) * len(rows) // (2 * count)]
        if not self._config.has_tokens:
            return batch
        length = max(int(measure_lengths(batch.features).max()), self._executor.graph.input.min_length)
        return Rows(np.ascontiguousarray(batch.features[..., :length]), batch.targets)

    def _count_trials(self, batch: Rows) -> int:
        length = batch.features.shape[-1] if self._config.has_tokens else 0
        operations = self._executor.costs.operations(len(batch), length)
        return int(defaults.PILOT_SECONDS * defaults.OPERATIONS_PER_SECOND / operations)

    def _stir_zeros(self) -> None:
        """An adapter starts at zero, where no rounding of it could show any harm."""
        executor = self._executor
        weights = np.array(executor.backend.download(executor.weights))
        for span in executor.graph.trained_spans().values():
            if not weights[span].any():
                weights[span] = random_uniform(b"pilot", len(weights[span]), 0.01)
        executor.weights[...] = executor.backend.upload(weights)

    def _differentiate(self, output: Any) -> Any:
        """The gradient of the mean loss. It need not be exact."""
        backend, features, targets = self._executor.backend, self._batch.features, self._batch.targets
        values = np.asarray(backend.download(output))
        if self._config.loss == "next_token":
            is_counted = np.roll(features[:, 2] != 0, -1, axis=1)
            is_counted[:, -1] = False
            gradient = _differentiate_entropy(values, np.roll(features[:, 0], -1, axis=1))
            gradient *= is_counted[..., None] / np.float32(max(is_counted.sum(), 1))
        elif self._config.loss == "cross_entropy":
            gradient = _differentiate_entropy(values, targets) / len(values)
        elif self._config.classes:
            gradient = ((1 + np.tanh(values / 2)) / 2 - targets[:, None]) / len(values)
        else:
            gradient = 2 * (values - targets[:, None]) / (self._spread**2 * len(values))
        return backend.upload(gradient.astype(np.float32))


def _differentiate_entropy(logits: NDArray[Any], targets: NDArray[Any]) -> NDArray[Any]:
    gradient: NDArray[Any] = np.exp(logits - logits.max(axis=-1, keepdims=True))
    gradient /= gradient.sum(axis=-1, keepdims=True)
    gradient[(*np.indices(targets.shape), targets)] -= 1
    return gradient
