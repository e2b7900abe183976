"""Miners whose cheating leaves no trace in the statistics."""

import numpy as np

from actors.roles.miner.session import MinerSession
from actors.roles.miner.trainer import Trainer
from actors.simulator.cheaters.iterations import Forger, ShyMiner
from actors.simulator.cheaters.overrides import CustomisedMiner
from chain.task.history.messages import MessageSpan
from chain.task.history.task_state import TaskState
from chain.work import IterationResult, Rows, pack_message_map

FALSE_ITERATION = 30
_SWAP_TAUS = 40
DAWDLE_MS = 400


class _SwappingTrainer(Forger):
    """Trains, but once moves every weight far in a random direction."""

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        if self.count == FALSE_ITERATION:
            count = self.parameter_count
            push = pack_message_map(np.arange(count), self.random.random(count) < 0.5)
            for _ in range(_SWAP_TAUS):
                self.run.engine.backend.add_votes(self.state.tally, push)
        return super().iterate(task_state, step, batch, spans)


class WeightSwapper(ShyMiner):
    """Swaps in other weights between two iterations. Every later one replays from its evidence."""

    cheating_trainer = _SwappingTrainer


class _OtherBatchTrainer(Forger):
    """Trains, but once on another batch than the one that it names."""

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        if self.count == FALSE_ITERATION:
            batch = next(other for other in self.data.batches if other is not batch)
        return super().iterate(task_state, step, batch, spans)


class QuietFaker(ShyMiner):
    """Fakes one iteration whose map and tally agree, and look like any other. Only its replay shows it."""

    cheating_trainer = _OtherBatchTrainer


class _DawdlingSession(MinerSession):
    """Idles between iterations, and reports only the time that it computed."""

    def _may_iterate(self, trainer: Trainer, step: int) -> bool:
        return super()._may_iterate(trainer, step) and self.context.has_reached(self._iterated_ms + DAWDLE_MS)


class Dawdler(CustomisedMiner):
    """Drags the task out, so that it has more time in which to win blocks."""

    cheating_session = _DawdlingSession
