"""Running a layer list, whose matrices are quantized before a pass and not within it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.errors import Reason, require
from chain.work.backends import Backend
from chain.work.config.training_config import TrainingConfig
from chain.work.graph.executor import Executor, Tape
from chain.work.graph.operations.base import PassContext
from chain.work.layers.regularizers import ChannelStatistics
from chain.work.model.losses import score_outputs
from chain.work.model.lowering import LEVELS, InferringBatchNorm, lower_for_inference, lower_for_training
from chain.work.model.parameters import list_batch_norms, place_parameters
from chain.work.model.row_checks import check_rows
from chain.work.model.runner import ModelRunner, require_bounded
from chain.work.model.scaling import Scaling
from chain.work.numerics.arrays import Array
from chain.work.numerics.metrics import compute_accuracy, exact_mean
from chain.work.numerics.quantized import MatrixLayout, QuantizedTensor
from chain.work.numerics.rows import Rows
from chain.work.numerics.softmax import guess_classes

# A finished model takes rows in chunks of about this many activations, and at least this many rows where
# memory allows.
_CHUNK_ACTIVATIONS = 1 << 21
_CHUNK_ROWS = 64

# The quantized matrices, by the number of their value.
Matrices = Mapping[int, QuantizedTensor]


class LayerRunner(ModelRunner):
    """The runner of a layer list. The executor holds each weight as a matrix, or else as a vector."""

    def __init__(self, config: TrainingConfig, scaling: Scaling, backend: Backend) -> None:
        shapes: list[tuple[int, ...]] = []
        self._matrix_values, starts, matrix_shapes = list[int](), [], []
        for value, place in enumerate(place_parameters(config), 1):
            outputs, *inputs = place.parameter.shape
            shapes.append((outputs, math.prod(inputs)) if inputs else (outputs,))
            if inputs:
                self._matrix_values.append(value)
                starts.append(place.span.start)
                matrix_shapes.append((outputs, math.prod(inputs)))
        super().__init__(config, scaling, Executor(backend, shapes))
        self.layout, self._levels = MatrixLayout(starts, matrix_shapes), LEVELS[config.precision]
        self._steps = lower_for_training(config, scaling)

    def round_matrices(self) -> Matrices:
        """Those of `executor.weights`."""
        weights = self.executor.trained
        return {value: self.backend.quantize(weights[value], self._levels) for value in self._matrix_values}

    def round_ahead(self, origin: Array, tally: Array, step: float, residual: Array, rate: float) -> Matrices:
        """Those of the look-ahead weights, in one pass. Only the rest is written to `executor.weights`."""
        ahead = origin, tally, step, residual, rate, self.executor.weights
        rounded = self.backend.round_ahead(*ahead, self.layout, self._levels)
        return dict(zip(self._matrix_values, rounded, strict=True))

    def forward(
        self, features: NDArray[Any], noise_key: Sequence[object], matrices: Matrices
    ) -> tuple[Array, Tape]:
        """The outputs in training, [width, rows], and the tape for `executor.backward`."""
        context = PassContext(self.backend, len(features), 0, noise_key, {})
        return self.executor.run(self._steps, context, features, matrices)

    def score(self, outputs: Array, targets: NDArray[Any]) -> tuple[float, float, Array]:
        """The mean loss, the accuracy, and the loss's gradient."""
        require_bounded(self.backend, outputs)
        if self.config.classes and not self.config.class_weights:
            return self.backend.score_classes(outputs, targets)
        on_host = self.backend.download(outputs)
        score = score_outputs(self.config, self.scaling, on_host, targets)
        accuracy = compute_accuracy(guess_classes(on_host), targets) if self.config.classes else 0.0
        return exact_mean(score.losses), accuracy, self.backend.upload(score.gradient)

    def compute_outputs(self, batches: Sequence[NDArray[Any]]) -> NDArray[np.float32]:
        # A batch must stay whole if its own statistics count.
        if self._statistics or not list_batch_norms(self.config):
            rows = _CHUNK_ACTIVATIONS // self.config.activation_count
            rows = max(rows, min(_CHUNK_ROWS, 8 * rows), 1)
            batches = [each[start : start + rows] for each in batches for start in range(0, len(each), rows)]
        return self._infer(batches)[0]

    def collect_statistics(self, batches: Sequence[Rows]) -> dict[int, ChannelStatistics]:
        """Those of each batch norm. The order of the batches counts."""
        if not list_batch_norms(self.config):
            return {}
        require(batches, Reason.BAD_FRAGMENT, "batch norm needs training rows")
        for batch in batches:
            check_rows(self.config, batch)
        batch_norms = self._infer([batch.features for batch in batches])[1]
        return {index: ChannelStatistics.pool(each.measured) for index, each in batch_norms.items()}

    def _infer(
        self, batches: Sequence[NDArray[Any]]
    ) -> tuple[NDArray[np.float32], dict[int, InferringBatchNorm]]:
        norms = {at: InferringBatchNorm(self._statistics.get(at)) for at in list_batch_norms(self.config)}
        steps, matrices = lower_for_inference(self.config, self.scaling, norms), self.round_matrices()
        outputs = [np.zeros((self.config.shapes[-1][0], 0), np.float32)]
        for features in batches:
            context = PassContext(self.backend, len(features), 0, None, {})
            outputs.append(self.backend.download(self.executor.run(steps, context, features, matrices)[0]))
        return np.concatenate(outputs, axis=1), norms
