"""Training a layer list: one optimiser step in an iteration, by the fused steps of the first arithmetic."""

from chain.work.layers import WeightGroup
from chain.work.model.layer_runner import LayerRunner
from chain.work.model.parameters import initial_weights
from chain.work.numerics.quantized import Factors
from chain.work.numerics.rows import Rows
from chain.work.numerics.state import MinerState
from chain.work.training.engine import Engine, GroupSlice, IterationPosition, check_loss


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
        runner, rate = self._runner, self.config.optimizer.learning_rate
        matrices = runner.round_ahead(self._origin, state.tally, rate * self.config.tau, state.residual, rate)
        outputs, tape = runner.forward(batch.features, (self.seed, step.miner, step.iteration), matrices)
        loss, accuracy, gradient = runner.score(outputs, batch.targets)
        check_loss(loss)
        factors = runner.executor.backward(tape, gradient, self._is_plain_descent)
        # Draining can then reuse their memory.
        del matrices, outputs, gradient
        return *self._drain(state, factors, step), loss, accuracy

    def _drain(
        self, state: MinerState, factors: list[Factors], step: IterationPosition
    ) -> tuple[bytes, float]:
        backend, tau = self.backend, self.config.tau
        multiplier = self.config.schedule.multiplier(step.epoch, step.epochs)
        if self._is_plain_descent:
            state.steps += 1
            layout = self._runner.layout
            return backend.drain_products(state.residual, self._gradient, layout, factors, multiplier, tau)
        if self.config.optimizer.weight_decay:
            # Only decay needs the matrices as floats.
            self._look_ahead(backend.tally_entries(state.tally), state.residual)
        return backend.drain(state.residual, self._find_direction(state), multiplier, tau)
