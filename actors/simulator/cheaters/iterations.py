"""Miners who announce iterations that they did not compute."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from actors.roles.miner.block_producer import BlockProducer
from actors.roles.miner.session import MinerSession
from actors.roles.miner.trainer import Trainer
from actors.simulator.cheaters.overrides import CustomisedMiner
from chain.crypto.hashes import as_number, hash_of
from chain.task.audit.replay import collect_applied
from chain.task.history.messages import MessageSpan
from chain.task.history.slots import SlotEntry, SlotSummary
from chain.task.history.task_state import TaskState
from chain.work import (
    ENTRY,
    IterationResult,
    Rows,
    StateHashes,
    add_to_tally,
    pack_message_map,
    unpack_message_map,
)


class Forger(Trainer):
    """The base of trainers that cheat.

    It keeps every state, so that its evidence shows the states that it really had. An honest trainer keeps
    only some and computes the others again, which would give the honest ones.
    """

    snapshot_gap = 1

    @cached_property
    def random(self) -> np.random.Generator:
        return np.random.default_rng(as_number(hash_of("forger", self.context.node, self.assignment.session)))

    @property
    def parameter_count(self) -> int:
        return self.run.definition.config.parameter_count

    def find_peer_map(self) -> bytes:
        """The latest message map from any peer, or an empty one if none has come."""
        heads = [head for node, head in self.log.heads.items() if node != self.context.node]
        return self.log[max(heads, key=lambda head: head.body.step).id].message_map if heads else b""

    def invent(self, message_map: bytes) -> IterationResult:
        """An iteration's result with this map, at no cost in training."""
        end = StateHashes(*(self.random.bytes(32) for _ in range(3)))
        return IterationResult(message_map, 0.5, 0.9, end, self.random.bytes(32), "")

    def make_noise(self) -> bytes:
        """A random message map, as dense as its peers' maps."""
        count = min(max(len(self.find_peer_map()) // ENTRY.itemsize, 1), self.parameter_count)
        indices = np.sort(self.random.choice(self.parameter_count, count, replace=False))
        return pack_message_map(indices, self.random.random(count) < 0.5)


class _NoiseTrainer(Forger):
    """Announces a random map in place of every iteration."""

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        return self.invent(self.make_noise())


class ShyBlockProducer(BlockProducer):
    """Enters the lottery only with honest work."""

    def draw(self, trainer: Trainer, slot: SlotSummary, entries: list[SlotEntry]) -> None:
        if not isinstance(trainer, Forger):
            super().draw(trainer, slot, entries)


class ShyMiner(CustomisedMiner):
    """It never claims a block for faked work, since that would bring verifiers."""

    block_producer_class = ShyBlockProducer


class MuteSession(MinerSession):
    """Ignores audits."""

    def answer_audits(self, trainer: Trainer, summary: SlotSummary) -> None:
        """It has no state to show."""


class FreeRider(ShyMiner):
    """Sends noise, and answers no audit."""

    cheating_session = MuteSession
    cheating_trainer = _NoiseTrainer


LATE_START = 18


class _LateNoiseTrainer(Forger):
    """Trains for `LATE_START` iterations, and announces random maps after that."""

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        if self.count < LATE_START:
            return super().iterate(task_state, step, batch, spans)
        return self.invent(self.make_noise())


class LateFreeRider(ShyMiner):
    """Works through its first audits, and sends noise from then on."""

    cheating_trainer = _LateNoiseTrainer


class _EchoTrainer(Forger):
    """Announces the latest map of a peer in place of every iteration."""

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        return self.invent(self.find_peer_map())


class Echo(ShyMiner):
    """Passes its peers' updates off as its own."""

    cheating_trainer = _EchoTrainer


class _PoisonTrainer(Forger):
    """Announces one fixed map, which names every weight, in place of every iteration."""

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        return self.invent(self._poison)

    @cached_property
    def _poison(self) -> bytes:
        count = self.parameter_count
        return pack_message_map(np.arange(count), self.random.random(count) < 0.5)


class Poisoner(ShyMiner):
    """Pushes every weight the same wrong way in every iteration: the most that one message can do."""

    cheating_trainer = _PoisonTrainer


class _SubtlePoisonTrainer(Forger):
    """Trains, and flips the sign of every fiftieth entry of the map."""

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        outcome = super().iterate(task_state, step, batch, spans)
        indices, signs = unpack_message_map(outcome.message_map)
        signs[::50] *= -1
        return replace(outcome, message_map=pack_message_map(indices, signs > 0))


class SubtlePoisoner(ShyMiner):
    """Trains, but turns one entry in fifty round. No statistic shows that."""

    cheating_trainer = _SubtlePoisonTrainer


FAKED_ITERATION = 2


class _LoadingTrainer(Forger):
    """Trains, but once overwrites a part of its residual with large values."""

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        if self.count == FAKED_ITERATION:
            engine = self.run.engine
            stored = engine.dump_state(self.state)
            residual = np.frombuffer(stored.residual, "<f4").copy()
            residual[::32] = 100 * self.run.definition.config.tau
            self.state = engine.load_state(structs.replace(stored, residual=residual.tobytes()))
        return super().iterate(task_state, step, batch, spans)


class OneFakeIteration(ShyMiner):
    """Plants large changes in its residual once. Later iterations are honest, and yet announce them."""

    cheating_trainer = _LoadingTrainer


class _SteeringTrainer(Forger):
    """Announces whichever entries bring the shared tally closer to that of its own model."""

    @cached_property
    def _gap(self) -> NDArray[np.int32]:
        """From the shared tally to that of a model which it has trained by itself."""
        state = self.run.engine.initial_state()
        for number, batch in enumerate(self.data.batches):
            self.run.iterate(state, batch, (), (), self.run.make_position(self.member, number, 0))
        backend = self.run.engine.backend
        return backend.download(backend.tally_entries(state.tally))

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        for peer in collect_applied(task_state, spans, self.log)[0]:
            add_to_tally(self._gap, peer.message_map, -1)
        indices = np.flatnonzero(abs(self._gap) > 2)
        message_map = pack_message_map(indices, self._gap[indices] > 0)
        add_to_tally(self._gap, message_map, -1)
        return self.invent(message_map)


class PretrainedModel(CustomisedMiner):
    """Steers the shared model towards one that it has already, and claims blocks for that."""

    cheating_trainer = _SteeringTrainer
