"""Training a layer list: the optimiser steps of an iteration, by the fused steps of the first arithmetic."""

from collections.abc import Sequence

from chain.work.layers import WeightGroup
from chain.work.model.layer_runner import LayerRunner
from chain.work.model.parameters import initial_weights
from chain.work.numerics.divergence import RESIDUAL_LIMIT, RESIDUAL_RUNAWAY, Diverged
from chain.work.numerics.quantized import Factors
from chain.work.numerics.rows import Rows
from chain.work.numerics.state import MinerState
from chain.work.training.engine import Engine, GroupSlice, IterationPosition, check_loss

# A threshold that no sound residual reaches, for a step that adds to it but sends nothing.
_UNREACHED_TAU = 1e38


class LayerEngine(Engine):
    """The engine of a layer list. Its first weights come from the seed, and are all of one group."""

    _runner: LayerRunner

    def __init__(self, runner: LayerRunner, seed: bytes) -> None:
        origin = runner.backend.upload(initial_weights(runner.config, seed))
        super().__init__(runner, seed, origin, [GroupSlice(slice(None), WeightGroup())])
        # In plain SGD the direction is the gradient itself, which can enter the residual as it is multiplied
        # out.
        optimizer = self.config.optimizer
        self._is_plain_descent = not (optimizer.average_count or optimizer.weight_decay)

    def _train(
        self, state: MinerState, batch: Rows, step: IterationPosition
    ) -> tuple[bytes, float, float, float]:
        """Each step starts where the earlier ones will take the weights, though only the last one sends."""
        size, tau = self.config.step_rows, self.config.tau
        noise_key = (self.seed, step.miner, step.iteration)
        if size is None:
            return self._take_step(state, batch, noise_key, step, tau)
        message_map, peak, loss_sum, hit_sum = b"", 0.0, 0.0, 0.0
        for start in range(0, len(batch), size):
            rows, threshold = (
                batch[start : start + size],
                tau if start + size >= len(batch) else _UNREACHED_TAU,
            )
            message_map, peak, loss, accuracy = self._take_step(
                state, rows, (*noise_key, start), step, threshold
            )
            if not peak <= RESIDUAL_LIMIT * tau:
                raise Diverged(RESIDUAL_RUNAWAY)
            loss_sum, hit_sum = loss_sum + loss * len(rows), hit_sum + accuracy * len(rows)
        return message_map, peak, loss_sum / len(batch), hit_sum / len(batch)

    def _take_step(
        self, state: MinerState, batch: Rows, noise_key: Sequence[object], step: IterationPosition, tau: float
    ) -> tuple[bytes, float, float, float]:
        runner, rate = self._runner, self.config.optimizer.learning_rate
        matrices = runner.round_ahead(self._origin, state.tally, rate * self.config.tau, state.residual, rate)
        outputs, tape = runner.forward(batch.features, noise_key, matrices)
        loss, accuracy, gradient = runner.score(outputs, batch.targets)
        check_loss(loss)
        factors = runner.executor.backward(tape, gradient, self._is_plain_descent)
        # Draining can then reuse their memory.
        del matrices, outputs, gradient
        return *self._drain(state, factors, step, tau), loss, accuracy

    def _drain(
        self, state: MinerState, factors: list[Factors], step: IterationPosition, tau: float
    ) -> tuple[bytes, float]:
        backend = self.backend
        multiplier = self.config.schedule.multiplier(step.epoch, step.epochs)
        if self._is_plain_descent:
            state.steps += 1
            layout = self._runner.layout
            return backend.drain_products(state.residual, self._gradient, layout, factors, multiplier, tau)
        if self.config.optimizer.weight_decay:
            # Only decay needs the matrices as floats.
            self._look_ahead(backend.tally_entries(state.tally), state.residual)
        return backend.drain(state.residual, self._find_direction(state), multiplier, tau)
