"""The paper's Algorithm 1. Miners, verifiers and auditors all run this one."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.errors import Reason, require
from chain.work.config.optimizers import AdamW
from chain.work.config.training_config import TrainingConfig
from chain.work.layers import WeightGroup
from chain.work.model.backend_choice import choose_backend
from chain.work.model.model import Model
from chain.work.model.row_checks import check_rows
from chain.work.model.runner import ModelRunner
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
from chain.work.numerics.metrics import MetricName, Metrics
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
    # Its place among the epoch's iterations, of all miners together, for schedules that change by the step.
    turn: int = 0
    epoch_turns: int = 1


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


class GroupSlice(NamedTuple):
    """A stretch of the flat vector whose weights are all of one group."""

    span: slice
    group: WeightGroup


def check_loss(loss: float) -> None:
    if not loss <= LOSS_LIMIT:
        raise Diverged(LOSS_EXPLODED)


def warm_up(config: TrainingConfig) -> str:
    """Choose the back end, load the kernels that `config` needs, and give the back end's name."""
    return choose_backend(config).name


class Engine(ABC):
    """Runs the training iterations of one task.

    The miner's state is handed in, so one engine serves any number of states, though only one call at a time.
    A subclass says how a batch becomes steps of the optimiser, and `open_engine` picks it.

    A weight is `first value - its group's rate * tau * tally`. The residual and tau are in units of each
    weight's own rate, so one threshold suits all groups.
    """

    def __init__(self, runner: ModelRunner, seed: bytes, origin: Array, groups: Sequence[GroupSlice]) -> None:
        """`origin` holds the first weights."""
        self.config, self.scaling, self.backend = runner.config, runner.scaling, runner.backend
        self.seed, self._runner, self._origin, self._groups = seed, runner, origin, groups
        self._weights, self._gradient = runner.executor.weights, runner.executor.gradient
        self._count = self.config.parameter_count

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
            message_map, peak, loss, accuracy = self._train(state, batch, step)
            if not peak <= RESIDUAL_LIMIT * self.config.tau:
                raise Diverged(RESIDUAL_RUNAWAY)
        except Diverged as diverged:
            state.residual[...], state.averages[...], state.steps = 0.0, 0.0, 0
            return b"", LOSS_LIMIT, 0.0, diverged.code
        self.backend.add_votes(state.tally, message_map)
        return message_map, loss, accuracy, ""

    @abstractmethod
    def _train(
        self, state: MinerState, batch: Rows, step: IterationPosition
    ) -> tuple[bytes, float, float, float]:
        """Add the batch's steps to the residual, and drain it.

        Returns the map, the residual's peak before it was drained, the loss and the accuracy.
        """

    def _find_direction(self, state: MinerState) -> Array:
        """One optimiser step, for a learning rate of 1. It may overwrite the gradient."""
        optimizer, gradient = self.config.optimizer, self._gradient
        is_decoupled = isinstance(optimizer, AdamW)
        if not is_decoupled:
            self._add_decay(gradient)
        state.steps += 1
        direction = optimizer.direction(self.backend, gradient, state.averages, state.steps)
        if not self.backend.is_finite(state.averages):
            raise Diverged(OVERFLOW)
        if is_decoupled:
            self._add_decay(direction)
        return direction

    def _add_decay(self, values: Array) -> None:
        decay = self.config.optimizer.weight_decay
        for span, group in self._groups:
            if decay and group.decays:
                self.backend.blend(values[span], 1.0, self._weights[span], decay)

    def _look_ahead(self, tally: Array, residual: Array) -> None:
        """Set the weights to where they will be once the residual has been sent."""
        for span, group in self._groups:
            rate = self.config.optimizer.learning_rate * group.rate_factor
            vote, weights = rate * self.config.tau, self._weights[span]
            self.backend.look_ahead(self._origin[span], tally[span], vote, residual[span], rate, weights)

    def _set_tally_weights(self, tally: Array) -> None:
        """Set the weights from the tally alone. Even those of a ruined model are finite."""
        backend, weights = self.backend, self._weights
        self._look_ahead(tally, backend.zeros((self._count,), "float32"))
        if not backend.peak(weights) <= VALUE_LIMIT:
            weights[...] = backend.clip(backend.where(weights == weights, weights, 0.0), VALUE_LIMIT)

    @np.errstate(all="ignore")
    def validate(
        self, state: MinerState, batches: Sequence[Rows], wanted: Collection[MetricName] = ()
    ) -> Metrics:
        """Score the model that the state's tally gives. A batch norm layer uses each batch's statistics."""
        require(batches, Reason.BAD_FRAGMENT, "there are no rows")
        for batch in batches:
            check_rows(self.config, batch)
        self._set_tally_weights(self.backend.tally_entries(state.tally))
        return self._runner.measure(batches, wanted)

    @np.errstate(all="ignore")
    def build_model(self, tally: NDArray[np.int32], training_batches: Sequence[Rows]) -> Model:
        """Make the finished model from a tally.

        The batches are read only for the statistics of batch norm layers, and then their order counts.
        """
        fits = tally.shape == (self._count,) and tally.dtype == np.int32
        require(fits, Reason.BAD_STATE, "the tally does not fit the model")
        self._set_tally_weights(self.backend.upload(tally.copy()))
        statistics = self._runner.collect_statistics(training_batches)
        return Model.assemble(self.config, self.scaling, self.backend.download(self._weights), statistics)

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
