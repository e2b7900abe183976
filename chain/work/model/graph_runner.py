"""Running a graph: cutting padding off batches, scoring tokens, and keeping rows apart in inference."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.backends import Backend
from chain.work.backends.tensor_reference import IGNORED_TARGET
from chain.work.config.training_config import TrainingConfig
from chain.work.graph.executor import GraphExecutor, ReadWeight
from chain.work.layers import GraphModel
from chain.work.model.losses import score_outputs
from chain.work.model.runner import ModelRunner, require_bounded
from chain.work.model.scaling import Scaling
from chain.work.numerics.arrays import HOST, Array, ArrayPrimitives
from chain.work.numerics.divergence import VALUE_LIMIT
from chain.work.numerics.metrics import MetricName, Metrics, compute_accuracy, exact_mean
from chain.work.numerics.rows import Rows, measure_lengths
from chain.work.numerics.softmax import guess_classes


class GraphRunner(ModelRunner):
    """The runner of a graph, whose rows go in raw and whose outputs are in the target's own units."""

    executor: GraphExecutor

    def __init__(
        self, config: TrainingConfig, model: GraphModel, scaling: Scaling, backend: Backend, read: ReadWeight
    ) -> None:
        super().__init__(config, scaling, GraphExecutor(model.checked_graph, read, backend))
        self.model, self._input = model, model.checked_graph.input

    def backpropagate(self, rows: Rows, noise_key: bytes) -> tuple[float, float]:
        """Compute the gradient of the rows' mean loss. Returns that loss and the accuracy."""
        backend, features = self.backend, self._cut_padding(rows.features)
        output, tape = self.executor.forward(features, noise_key)
        if self.config.loss == "next_token":
            require_bounded(backend, output)
            losses, gradient = self._score_tokens(output, features)
            gradient *= 1.0 / max(len(losses), 1)
            self.executor.backward(tape, gradient)
            return exact_mean(losses), 0.0
        outputs = self._standardise(output)
        require_bounded(HOST, outputs)
        score = score_outputs(self.config, self.scaling, outputs, rows.targets)
        gradient = (score.gradient.T / np.float32(self.scaling.target_scale)).copy()
        self.executor.backward(tape, backend.upload(gradient))
        accuracy = compute_accuracy(guess_classes(outputs), rows.targets) if self.config.classes else 0.0
        return exact_mean(score.losses), accuracy

    def compute_outputs(self, batches: Sequence[NDArray[Any]]) -> NDArray[np.float32]:
        """For `next_token`, the logits of the token after each row's last."""
        features, width = np.concatenate(batches), self.config.shapes[-1][-1]
        outputs = np.zeros((width, len(features)), np.float32)
        for places, output in self._infer(features):
            if self.config.loss == "next_token":
                last = np.maximum(measure_lengths(features[places]), 1) - 1
                outputs[:, places] = self.backend.download(output)[np.arange(len(places)), last].T
            else:
                outputs[:, places] = self._standardise(output)
        bounded: NDArray[np.float32] = _zero_if_wild(HOST, outputs)
        return bounded

    def observe(self, batches: Sequence[Rows]) -> NDArray[Any]:
        """For `next_token`, the loss in nats of each token that is to be predicted."""
        if self.config.loss != "next_token":
            return super().observe(batches)
        features = np.concatenate([batch.features for batch in batches])
        losses = [
            self._score_tokens(_zero_if_wild(self.backend, logits), features[places])[0]
            for places, logits in self._infer(features)
        ]
        return np.concatenate(losses)

    def summarise(
        self, outputs: NDArray[Any], targets: NDArray[Any], wanted: Collection[MetricName]
    ) -> Metrics:
        if self.config.loss == "next_token":
            return {"loss": exact_mean(outputs)}
        return super().summarise(outputs, targets, wanted)

    def _infer(self, features: NDArray[Any]) -> Iterator[tuple[NDArray[np.intp], Array]]:
        """Some rows' places and their outputs, until all have run.

        Only rows of one length run together. Padding takes part in the rounding of attention's products, so
        otherwise a row's result would depend on the rows beside it.
        """
        lengths = self._find_lengths(features)
        for length in np.unique(lengths):
            alike = np.flatnonzero(lengths == length)
            for start in range(0, len(alike), self._input.max_rows):
                places = alike[start : start + self._input.max_rows]
                yield places, self.executor.forward(self._cut_padding(features[places]), None)[0]

    def _find_lengths(self, features: NDArray[Any]) -> NDArray[np.intp]:
        if not self.config.has_tokens:
            return np.zeros(len(features), np.intp)
        return np.maximum(measure_lengths(features), self._input.min_length)

    def _cut_padding(self, features: NDArray[Any]) -> NDArray[Any]:
        if not self.config.has_tokens:
            return features
        return np.ascontiguousarray(features[..., : max(int(self._find_lengths(features).max()), 1)])

    def _standardise(self, output: Array) -> NDArray[np.float32]:
        """From the graph's [rows, width] to [width, rows]. A graph predicts in the target's own units."""
        values = self.backend.download(output).T.astype(np.float64)
        outputs = (values - self.scaling.target_offset) / self.scaling.target_scale
        return np.ascontiguousarray(outputs, np.float32)

    def _score_tokens(self, logits: Array, features: NDArray[Any]) -> tuple[NDArray[np.float64], Array]:
        """The loss of each token that channel 2 marks, and the gradient of their sum by the logits."""
        rows, length, vocabulary = logits.shape
        targets = np.full((rows, length), IGNORED_TARGET, np.int64)
        # The logits at one position predict the token at the next.
        targets[:, :-1] = np.where(features[:, 2, 1:length] != 0, features[:, 0, 1:length], IGNORED_TARGET)
        losses, gradient = self.backend.cross_entropy_rows(logits.reshape(-1, vocabulary), targets.ravel())
        counted = self.backend.download(losses)[targets.ravel() != IGNORED_TARGET]
        return counted.astype(np.float64), gradient.reshape(rows, length, vocabulary)


def _zero_if_wild(arrays: ArrayPrimitives, outputs: Array) -> Array:
    """An output out of range counts as 0, so that even a ruined model gets a score that all agree on.

    The others stay as they are, or one wild row would change the predictions of the rows beside it.
    """
    if math.prod(outputs.shape) == 0 or arrays.peak(outputs) <= VALUE_LIMIT:
        return outputs
    return arrays.where(abs(outputs) <= VALUE_LIMIT, outputs, 0.0)
