"""Training a layer list, in the first arithmetic."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.errors import Reason, require
from chain.work.backends import Backend
from chain.work.config.training_config import TrainingConfig
from chain.work.layers.base import ChannelStatistics
from chain.work.model.executor import LayerExecutor, check_rows, initial_weights
from chain.work.model.inference import measure
from chain.work.model.losses import score_outputs
from chain.work.model.model import Model
from chain.work.model.scaling import Scaling
from chain.work.numerics.arrays import Array
from chain.work.numerics.divergence import (
    LOSS_EXPLODED,
    LOSS_LIMIT,
    OVERFLOW,
    RESIDUAL_LIMIT,
    RESIDUAL_RUNAWAY,
    VALUE_LIMIT,
    Diverged,
)
from chain.work.numerics.metrics import Metrics, exact_mean
from chain.work.numerics.quantized import Factors, QuantizedTensor
from chain.work.numerics.rows import Rows
from chain.work.numerics.state import (
    MinerState,
)
from chain.work.training.engine import Engine, IterationPosition


class LayerEngine(Engine):
    """The engine of a layer list. Its first weights come from the seed, and an iteration is one step."""

    def __init__(
        self, config: TrainingConfig, scaling: Scaling, seed: bytes, backend: Backend | None = None
    ) -> None:
        super().__init__(config, scaling, seed, backend)
        self._executor = LayerExecutor(config, scaling, self.backend)
        self._origin = self.backend.upload(initial_weights(config, seed))
        # How far one entry of a map moves a weight.
        self._vote = config.optimizer.learning_rate * config.tau
        # In plain SGD the direction is the gradient itself, which can enter the residual as it is multiplied
        # out.
        self._is_plain_descent = not (config.optimizer.average_count or config.optimizer.weight_decay)

    def _train(self, state: MinerState, batch: Rows, step: IterationPosition) -> tuple[bytes, float, float]:
        loss, accuracy, factors = self._backpropagate(state, batch, step)
        return self._update_residual(state, factors, step), loss, accuracy

    def _backpropagate(
        self, state: MinerState, batch: Rows, step: IterationPosition
    ) -> tuple[float, float, list[Factors]]:
        """Run both passes, and return the loss, the accuracy and any factors of the gradient.

        The gradient is taken at the look-ahead weights: where the weights will be once the residual has been
        sent.
        """
        matrices, noise_key = self._set_weights(state), (self.seed, step.miner, step.iteration)
        outputs, tape = self._executor.forward(batch.features, noise_key, matrices)
        if not self.backend.peak(outputs) <= VALUE_LIMIT:
            raise Diverged(OVERFLOW)
        loss, accuracy, gradient = self._score(outputs, batch.targets)
        if loss > LOSS_LIMIT:
            raise Diverged(LOSS_EXPLODED)
        return loss, accuracy, self._executor.backward(tape, gradient, self._is_plain_descent)

    def _score(self, outputs: Array, targets: NDArray[Any]) -> tuple[float, float, Array]:
        """The mean loss, the accuracy, and the loss's gradient."""
        if self.config.classes:
            return self.backend.score_classes(outputs, targets)
        score = score_outputs(self.config, self.scaling, self.backend.download(outputs), targets)
        return exact_mean(score.losses), 0.0, self.backend.upload(score.gradient)

    def _update_residual(self, state: MinerState, factors: list[Factors], step: IterationPosition) -> bytes:
        backend, executor, tau = self.backend, self._executor, self.config.tau
        multiplier = self.config.schedule.multiplier(step.epoch, step.epochs)
        state.steps += 1
        if self._is_plain_descent:
            gradient = executor.gradient, executor.matrices, factors
            message_map, peak = backend.drain_products(state.residual, *gradient, multiplier, tau)
        else:
            message_map, peak = backend.drain(state.residual, self._find_direction(state), multiplier, tau)
        if not peak <= RESIDUAL_LIMIT * tau:
            raise Diverged(RESIDUAL_RUNAWAY)
        return message_map

    def _find_direction(self, state: MinerState) -> Array:
        backend, optimizer, gradient = self.backend, self.config.optimizer, self._executor.gradient
        if optimizer.weight_decay:
            # Only decay needs the matrices as floats.
            self._look_ahead(backend.tally_entries(state.tally), state.residual, optimizer.learning_rate)
            backend.blend(gradient, 1.0, self._executor.weights, optimizer.weight_decay)
        direction = optimizer.direction(backend, gradient, state.averages, state.steps)
        if not backend.is_finite(state.averages):
            raise Diverged(OVERFLOW)
        return direction

    def _set_weights(self, state: MinerState) -> dict[int, QuantizedTensor]:
        rate = self.config.optimizer.learning_rate
        return self._executor.look_ahead(self._origin, state.tally, self._vote, state.residual, rate)

    def _look_ahead(self, tally: Array, residual: Array, rate: float) -> None:
        self.backend.look_ahead(self._origin, tally, self._vote, residual, rate, self._executor.weights)

    def _set_tally_weights(self, tally: Array) -> None:
        """Set the weights from the tally alone, without looking ahead.

        The initial weights stand in for a residual: any finite one does, at a rate of zero.
        """
        self._look_ahead(tally, self._origin, 0.0)
        self._executor.weights[...] = self.backend.saturate(self._executor.weights)

    @np.errstate(all="ignore")
    def validate(self, state: MinerState, batches: Sequence[Rows]) -> Metrics:
        """Score the model that the state's tally gives. Batch norm uses each batch's own statistics."""
        require(batches, Reason.BAD_FRAGMENT, "there are no rows")
        self._set_tally_weights(self.backend.tally_entries(state.tally))
        outputs = np.concatenate([outputs for outputs, _ in self._infer(batches)], axis=1)
        targets = np.concatenate([batch.targets for batch in batches])
        return measure(self.config, self.scaling, outputs, targets)

    @np.errstate(all="ignore")
    def build_model(self, tally: NDArray[np.int32], training_batches: Sequence[Rows]) -> Model:
        """Make the finished model from a tally.

        The batches are read only for the statistics of batch norms, and then their order counts.
        """
        self._check_tally(tally)
        self._set_tally_weights(self.backend.upload(tally.copy()))
        statistics = {}
        if any(layer.keeps_statistics for layer in self.config.layers):
            require(training_batches, Reason.BAD_FRAGMENT, "batch norm needs training rows")
            seen = [used for _, used in self._infer(training_batches)]
            statistics = {index: ChannelStatistics.pool([each[index] for each in seen]) for index in seen[0]}
        weights = self.backend.download(self._executor.weights)
        return Model.assemble(self.config, self.scaling, weights, statistics)

    def _infer(
        self, batches: Sequence[Rows]
    ) -> Iterator[tuple[NDArray[np.float32], dict[int, ChannelStatistics]]]:
        return self._executor.infer(map(self._checked_features, batches), {})

    def _checked_features(self, batch: Rows) -> NDArray[Any]:
        check_rows(self.config, batch)
        return batch.features
