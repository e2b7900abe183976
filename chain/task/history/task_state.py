"""Where a task stands after a slot: who takes part, how far they may train, and what is in doubt."""

from functools import cached_property
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from chain.codec import U16, U32, U63, Hash, Record
from chain.crypto.hashes import hash_of
from chain.crypto.keys import NodeId
from chain.errors import Reason, require
from chain.task.history.events import InquiryCause
from chain.task.history.messages import Metric, SignedIteration
from chain.task.spec.assignment import Assignment
from chain.task.spec.definition import MAX_MINERS, StopRule
from chain.task.spec.schedule import BatchSchedule

Offence = Literal["", "false_iteration", "broken_rule", "equivocation", "absence", "flapping"]
Ending = Literal["", "trained", "diverged"]


class MinerRecord(Record, frozen=True):
    """A miner who takes part in the task, or once did."""

    node: NodeId
    recorded: U32 = 0
    offence: Offence = ""
    # Once removed: how many of its messages of that run stay in the tally.
    kept: U32 | None = None
    # How many of its messages of this run a committee has replayed.
    proven: U32 = 0
    # Its training loss, smoothed: early in this run, and now.
    first_loss: Metric | None = None
    recent_loss: Metric = 0.0


class LivenessRecord(Record, frozen=True):
    """The record of a miner or supervisor who has been the subject of a vote."""

    node: NodeId
    is_offline: bool = False
    absences: U16 = 0
    # Iterations recorded while it was offline.
    missed: U32 = 0
    # Votes cast before this slot have been acted on.
    settled_slot: U63 = 0
    offence: Offence = ""


class Roster(Record, frozen=True):
    """The members among whom batches are shared out. An entrant skips the steps that came before it."""

    members: Annotated[tuple[U16, ...], Meta(max_length=MAX_MINERS)]
    entrant: U16 | None = None
    entry_step: U63 = 0


class Inquiry(Record, frozen=True):
    """The auditors are to replay a member's first `count` messages, of which `tip` is the last."""

    member: U16
    count: U32
    tip: Hash
    cause: InquiryCause


class RunSummary(Record, frozen=True):
    epochs: U32
    validation: Metric | None


class TaskState(Record, frozen=True, dict=True):
    members: Annotated[tuple[MinerRecord, ...], Meta(max_length=4 * MAX_MINERS)]
    rosters: Annotated[tuple[Roster, ...], Meta(min_length=1, max_length=(1 << 16) - 1)]
    # Miners may train the epochs below this one. A stop rule works by leaving it where it is.
    horizon: U32
    run: U32 = 0
    run_first_slot: U63 = 0
    epochs_done: U32 = 0
    validation: Metric | None = None
    best: RunSummary = RunSummary(0, None)
    finished_runs: Annotated[tuple[RunSummary, ...], Meta(max_length=32)] = ()
    audits: U32 = 0
    inquiries: Annotated[tuple[Inquiry, ...], Meta(max_length=4 * MAX_MINERS)] = ()
    liveness_records: Annotated[tuple[LivenessRecord, ...], Meta(max_length=8 * MAX_MINERS)] = ()
    # Leaders who were replaced, the latest last.
    deposed: Annotated[tuple[NodeId, ...], Meta(max_length=64)] = ()
    # The committee that seals the next slot.
    committee: U16 = 0
    ending: Ending = ""

    @cached_property
    def hash(self) -> bytes:
        return hash_of("roll", self)

    @cached_property
    def indices(self) -> dict[bytes, int]:
        return {member.node: index for index, member in enumerate(self.members)}

    @cached_property
    def _miners(self) -> list[tuple[bytes, ...]]:
        return [tuple(self.members[index].node for index in roster.members) for roster in self.rosters]

    @property
    def roster(self) -> int:
        return len(self.rosters) - 1

    @property
    def recorded(self) -> int:
        return sum(member.recorded for member in self.members)

    def find_liveness_record(self, node: bytes) -> LivenessRecord:
        return next(
            (liveness_record for liveness_record in self.liveness_records if liveness_record.node == node),
            LivenessRecord(node),
        )

    def with_liveness_record(self, liveness_record: LivenessRecord) -> "TaskState":
        others = tuple(other for other in self.liveness_records if other.node != liveness_record.node)
        return replace(self, liveness_records=(*others, liveness_record))

    def find_offence(self, node: bytes) -> Offence:
        """Those with one make up the public blacklist."""
        return (
            self.members[self.indices[node]].offence
            if node in self.indices
            else self.find_liveness_record(node).offence
        )

    def list_miners(self, roster: int = -1) -> tuple[bytes, ...]:
        return self._miners[roster]

    def find_next_step(
        self, schedule: BatchSchedule, roster: int, miner: bytes, last: SignedIteration | None
    ) -> int:
        index = self.indices[miner]
        entries = [entry.entry_step for entry in self.rosters[: roster + 1] if entry.entrant == index]
        earliest = max([last.body.step + 1 if last else 0, *entries])
        return schedule.find_step(self.list_miners(roster), miner, earliest)

    def check_turn(
        self, schedule: BatchSchedule, message: SignedIteration, previous: SignedIteration | None
    ) -> int:
        """Check that it was this miner's turn, and return the batch that it had to train on."""
        body, miner = message.body, message.signer
        oldest_roster = previous.body.roster if previous else 0
        require(oldest_roster <= body.roster <= self.roster, Reason.WRONG_BATCH, "unknown roster")
        miners = self.list_miners(body.roster)
        require(miner in miners, Reason.NOT_A_MEMBER)
        in_turn = body.step == self.find_next_step(schedule, body.roster, miner, previous)
        require(
            in_turn and body.step < self.horizon * schedule.epoch_steps, Reason.WRONG_BATCH, "out of turn"
        )
        is_validated = schedule.is_validated(miners, miner, body.step) and not body.divergence
        require(is_validated == (body.validation is not None), Reason.WRONG_METRICS)
        return schedule.find_batch(miners, body.step)


def make_initial_task_state(assignment: Assignment) -> TaskState:
    everyone = Roster(tuple(range(len(assignment.miners))))
    horizon = compute_horizon(assignment.definition.stop, epochs_done=0, best_epochs=0)
    return TaskState(tuple(map(MinerRecord, assignment.miners)), (everyone,), horizon)


def compute_horizon(stop: StopRule, epochs_done: int, best_epochs: int) -> int:
    """The earliest end that the stop rules could still call, so that no miner ever trains past the end."""
    horizon = stop.epochs
    if stop.patience is not None:
        horizon = min(horizon, max(best_epochs, 1) + stop.patience)
    if stop.target is not None:
        horizon = min(horizon, epochs_done + 1)
    return horizon
