"""The paper's Algorithm 1. Miners, verifiers and auditors all run this one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.errors import Reason, require
from chain.work.backends import Backend
from chain.work.config.training_config import TrainingConfig
from chain.work.layers.base import ChannelStatistics
from chain.work.model.backend_choice import choose_backend
from chain.work.model.executor import LayerExecutor, check_rows, initial_weights
from chain.work.model.inference import evaluate, measure, predict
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
    explain_divergence,
)
from chain.work.numerics.metrics import Metrics, exact_mean
from chain.work.numerics.quantized import Factors, QuantizedTensor
from chain.work.numerics.rows import Rows
from chain.work.numerics.state import (
    MinerState,
    StateBytes,
    StateHashes,
    decode_compact_tally,
    digest_array,
    encode_tally,
    hash_compact_tally,
    view_bytes,
)

__all__ = [
    "Engine",
    "IterationPosition",
    "IterationResult",
    "evaluate",
    "explain_divergence",
    "predict",
    "warm_up",
]

_STEP_BYTES = 8
_MAX_STEPS = 1 << 62


@dataclass(frozen=True)
class IterationPosition:
    """Where an iteration stands in its task. Epochs count from 0.

    The miner and the iteration decide its dropout masks. The epoch, out of `epochs`, decides its learning
    rate.
    """

    miner: int
    iteration: int
    epoch: int
    epochs: int


@dataclass(frozen=True)
class IterationResult:
    """What one iteration produced: the update to send, the batch's metrics, and the proof of the work."""

    message_map: bytes
    loss: float
    # 0 for a regression.
    accuracy: float
    # The hashes of the state after the iteration.
    end: StateHashes
    # The nonce precursor of the paper's "Mining". It covers the residual's secret digest, so only someone who
    # computed the iteration knows it.
    precursor: bytes
    # Empty, or a code for `explain_divergence`.
    divergence: str


def warm_up(config: TrainingConfig) -> str:
    """Choose the back end, load the kernels that `config` needs, and give the back end's name."""
    return choose_backend(config).name


class Engine:
    """Runs the training iterations of one task.

    The miner's state is handed in, so one engine serves any number of states, though only one call at a time.
    """

    def __init__(
        self, config: TrainingConfig, scaling: Scaling, seed: bytes, backend: Backend | None = None
    ) -> None:
        config.check()
        scaling.check(config)
        self.config, self.scaling, self.seed = config, scaling, seed
        self.backend = backend or choose_backend(config)
        self._executor = LayerExecutor(config, scaling, self.backend)
        self._origin = self.backend.upload(initial_weights(config, seed))
        self._count = config.parameter_count
        # How far one entry of a map moves a weight.
        self._vote = config.optimizer.learning_rate * config.tau
        # In plain SGD the direction is the gradient itself, which can enter the residual as it is multiplied
        # out.
        self._is_plain_descent = not (config.optimizer.average_count or config.optimizer.weight_decay)

    def iterate(
        self, state: MinerState, batch: Rows, peer_maps: Sequence[bytes], step: IterationPosition
    ) -> IterationResult:
        """Apply the peers' maps, train on the batch, and apply and return our own map.

        If it diverges, the peers' maps stay applied, and the residual and the optimiser start afresh.
        """
        message_map, loss, accuracy, divergence = self._advance(state, batch, peer_maps, step)
        end, residual_digest = self._hash(state)
        precursor = hash_of("nonce precursor", end.weights, message_map, residual_digest)
        return IterationResult(message_map, loss, accuracy, end, precursor, divergence)

    def repeat(
        self, state: MinerState, batch: Rows, peer_maps: Sequence[bytes], step: IterationPosition
    ) -> None:
        """Change the state as `iterate` does, without the cost of hashing it."""
        self._advance(state, batch, peer_maps, step)

    @np.errstate(all="ignore")
    def _advance(
        self, state: MinerState, batch: Rows, peer_maps: Sequence[bytes], step: IterationPosition
    ) -> tuple[bytes, float, float, str]:
        """Run the iteration on `state`, and return the map, the loss, the accuracy and the divergence."""
        check_rows(self.config, batch)
        for peer_map in peer_maps:
            self.backend.add_votes(state.tally, peer_map)
        try:
            loss, accuracy, factors = self._backpropagate(state, batch, step)
            message_map = self._update_residual(state, factors, step)
        except Diverged as diverged:
            state.residual[...], state.averages[...], state.steps = 0.0, 0.0, 0
            return b"", LOSS_LIMIT, 0.0, diverged.code
        self.backend.add_votes(state.tally, message_map)
        return message_map, loss, accuracy, ""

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

    def initial_state(self) -> MinerState:
        zeros, count = self.backend.zeros, self._count
        averages = zeros((self.config.optimizer.average_count, count), "float32")
        tally = self.backend.load_tally((np.zeros(count, np.int8), np.zeros(0, np.int32)))
        return MinerState(tally, zeros((count,), "float32"), averages, 0)

    def hash_state(self, state: MinerState) -> StateHashes:
        return self._hash(state)[0]

    def _hash(self, state: MinerState) -> tuple[StateHashes, bytes]:
        download = self.backend.download
        residual_digest = digest_array(download(state.residual))
        optimizer = hash_of("optimizer", state.steps, digest_array(download(state.averages)))
        weights = hash_compact_tally(self.backend.compact_tally(state.tally))
        return StateHashes(weights, hash_of("residual", residual_digest), optimizer), residual_digest

    def dump_state(self, state: MinerState) -> StateBytes:
        residual, averages = (view_bytes(self.backend.download(x)) for x in (state.residual, state.averages))
        return StateBytes(
            encode_tally(self.backend.compact_tally(state.tally)),
            bytes(residual),
            state.steps.to_bytes(_STEP_BYTES, "little") + averages,
        )

    def load_state(self, data: StateBytes) -> MinerState:
        """The inverse of `dump_state`. The bytes may be a stranger's, so it checks sizes and values."""
        size, average_count = 4 * self._count, self.config.optimizer.average_count
        fits = (len(data.residual), len(data.optimizer)) == (size, _STEP_BYTES + average_count * size)
        require(fits, Reason.BAD_STATE, "its sizes do not fit the model")
        steps = int.from_bytes(data.optimizer[:_STEP_BYTES], "little")
        require(steps < _MAX_STEPS, Reason.BAD_STATE, "its step count is impossible")
        tally = self.backend.load_tally(decode_compact_tally(data.tally, self._count))
        residual = self.backend.upload_floats(np.frombuffer(data.residual, "<f4"))
        averages = self.backend.upload_floats(np.frombuffer(data.optimizer, "<f4", offset=_STEP_BYTES))
        is_finite = self.backend.is_finite(residual) and self.backend.is_finite(averages)
        require(is_finite, Reason.BAD_STATE, "it holds a number that is not finite")
        return MinerState(tally, residual, averages.reshape(average_count, self._count), steps)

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
        fits = tally.shape == (self._count,) and tally.dtype == np.int32
        require(fits, Reason.BAD_STATE, "the tally does not fit the model")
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
