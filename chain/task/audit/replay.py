"""Running an announced iteration again. Miners, verifiers, auditors and `pouw audit` all use this."""

from collections.abc import Mapping, Sequence

import numpy as np

from chain.crypto.hashes import hash_bulk
from chain.errors import Invalid, Reason, require
from chain.task.history.archive import SlotArchive
from chain.task.history.messages import ItRes, MessageSpan, SignedIteration, compute_nonce, resolve_span
from chain.task.history.task_state import TaskState
from chain.task.spec.assignment import Assignment
from chain.task.spec.data import TrainingData
from chain.task.spec.schedule import BatchSchedule
from chain.work import (
    ENTRY,
    POSITIVE,
    Backend,
    IterationPosition,
    IterationResult,
    MinerState,
    ReadWeight,
    Rows,
    Scaling,
    open_engine,
    read_no_weight,
)

# The detail of the one refusal that a replay from evidence cannot make.
FALSE_VALIDATION = "validation"


class TrainingRun:
    """One run of a task, ready to compute or replay iterations: its engine and its batch schedule.

    A run is one training from fresh weights, or from the messages that it `inherited` in a rollback. K-fold
    validation has several, which `number` counts from 0.
    """

    def __init__(
        self,
        assignment: Assignment,
        scaling: Scaling,
        number: int,
        backend: Backend | None = None,
        read_weight: ReadWeight = read_no_weight,
        inherited: Sequence[ItRes] = (),
    ) -> None:
        self.number, self._fold, self._inherited = number, assignment.find_fold(number), inherited
        self.definition = assignment.definition
        self.schedule = BatchSchedule(assignment, number)
        seed = assignment.compute_run_seed(number)
        self.engine = open_engine(self.definition.config, scaling, seed, backend, read_weight)

    def iterate(
        self,
        state: MinerState,
        batch: Rows,
        peers: Sequence[ItRes],
        undone: Sequence[ItRes],
        position: IterationPosition,
    ) -> IterationResult:
        return self.engine.iterate(state, batch, self.list_maps(peers, undone, position), position)

    def list_maps(
        self, applied: Sequence[ItRes], undone: Sequence[ItRes], position: IterationPosition
    ) -> list[bytes]:
        """The message maps that an iteration adds to its tally. An undone one has every vote reversed."""
        added = applied if position.iteration else (*self._inherited, *applied)
        return [peer.message_map for peer in added] + [_negate(peer.message_map) for peer in undone]

    def make_position(self, member: int, number: int, step: int) -> IterationPosition:
        epoch, turn = divmod(step, self.schedule.epoch_steps)
        return IterationPosition(
            member, number, epoch, self.definition.stop.epochs, turn, self.schedule.epoch_steps
        )

    def validate(self, state: MinerState, data: TrainingData) -> float:
        """The task's first metric, on this run's validation batches."""
        metric = self.definition.metrics[0]
        return self.engine.validate(state, data.validation_batches(self._fold), [metric])[metric]

    def replay(
        self,
        state: MinerState,
        task_state: TaskState,
        message: SignedIteration,
        batch: Rows,
        messages: Mapping[bytes, ItRes],
    ) -> bytes:
        """Take `state` through the iteration, check all that the message claims, and return its precursor."""
        body = message.body
        position = self.make_position(task_state.indices[message.signer], body.number, body.step)
        outcome = self.iterate(state, batch, *collect_applied(task_state, body.applied, messages), position)
        require(hash_bulk(outcome.message_map) == body.map_hash, Reason.WRONG_MESSAGE_MAP)
        require(outcome.end.weights == body.end.weights, Reason.ALTERED_WEIGHTS)
        require(outcome.end.residual == body.end.residual, Reason.ALTERED_RESIDUAL)
        require(outcome.end.optimizer == body.end.optimizer, Reason.ALTERED_OPTIMIZER)
        claimed = (body.loss, body.accuracy, body.divergence)
        require((outcome.loss, outcome.accuracy, outcome.divergence) == claimed, Reason.WRONG_METRICS)
        require(compute_nonce(outcome.precursor) == body.nonce, Reason.FORGED_NONCE)
        return outcome.precursor

    def replay_on_data(
        self,
        state: MinerState,
        task_state: TaskState,
        message: SignedIteration,
        data: TrainingData,
        messages: Mapping[bytes, ItRes],
    ) -> bytes:
        """As `replay`, for one who holds all the data and so can check the validation report too."""
        body = message.body
        batch = data.batches[self.schedule.find_batch(task_state.list_shares(body.roster), body.step)]
        precursor = self.replay(state, task_state, message, batch, messages)
        if body.validation is not None:
            require(self.validate(state, data) == body.validation, Reason.WRONG_METRICS, FALSE_VALIDATION)
        return precursor


def open_archived_run(archive: SlotArchive, data: TrainingData) -> TrainingRun:
    """The latest run of a history."""
    number = archive.task_state.run
    return TrainingRun(
        archive.assignment, data.manifest.scaling, number, None, data.read_weight, archive.inherited
    )


def collect_applied(
    task_state: TaskState, spans: Sequence[MessageSpan], messages: Mapping[bytes, ItRes]
) -> tuple[list[ItRes], list[ItRes]]:
    """The peers' messages that these spans put into the tally, and those that they take out."""

    def lookup(message_id: bytes) -> SignedIteration | None:
        found = messages.get(message_id)
        return found.signed if found else None

    applied: list[ItRes] = []
    undone: list[ItRes] = []
    for span in spans:
        if span.member >= len(task_state.members):
            raise Invalid(Reason.BAD_SPAN)
        named = resolve_span(span, task_state.members[span.member].node, lookup)
        (undone if span.is_undone else applied).extend(messages[message.id] for message in named)
    return applied, undone


def _negate(message_map: bytes) -> bytes:
    return (np.frombuffer(message_map, ENTRY) ^ POSITIVE).astype(ENTRY).tobytes()
