"""Where a task stands after a slot: who takes part, how far they may train, and what is in doubt."""

from functools import cached_property
from typing import Annotated, Any, Literal

from msgspec import Meta
from msgspec.structs import replace

from chain.codec import U16, U32, U63, Hash, Record
from chain.crypto.hashes import hash_of
from chain.crypto.keys import NodeId
from chain.errors import Reason, require
from chain.task.history.events import InquiryCause
from chain.task.history.messages import Metric, SignedIteration
from chain.task.history.work_log import AuditorRecord, WorkLog, read_count
from chain.task.spec.assignment import Assignment
from chain.task.spec.definition import MAX_MINERS, StopRule
from chain.task.spec.schedule import BatchSchedule

# Why a worker was removed, or empty. Equivocation is signing two conflicting things, and flapping is going
# offline too often.
Offence = Literal["", "false_iteration", "broken_rule", "equivocation", "absence", "flapping"]
Ending = Literal["", "trained", "diverged"]


class MinerRecord(Record, frozen=True):
    """The task state's record of a miner who takes part, or once did."""

    node: NodeId
    # Its entries in the history, over all runs. It is paid by this count.
    recorded: U32 = 0
    offence: Offence = ""
    # None unless it was removed. Then it is how many of its messages of this run stay in the tally.
    kept: U32 | None = None
    # How many of its messages of this run an inquiry has replayed and found true.
    proven: U32 = 0
    # Its training loss, smoothed: early in this run, and now.
    first_loss: Metric | None = None
    recent_loss: Metric = 0.0


class LivenessRecord(Record, frozen=True):
    """A miner's or supervisor's record of absences. Only one who was voted on or removed has one."""

    node: NodeId
    is_offline: bool = False
    # How often it has been voted offline.
    absences: U16 = 0
    # Iterations recorded while it was offline.
    missed: U32 = 0
    # Votes cast before this slot have been acted on.
    settled_slot: U63 = 0
    offence: Offence = ""


class Roster(Record, frozen=True):
    """The miners among whom the batches are shared out.

    Whenever one leaves or joins, a new roster is added.
    """

    # Indices into the task state's members, once for each share of the turns. A fast miner has several.
    members: Annotated[tuple[U16, ...], Meta(max_length=MAX_MINERS)]
    # The miner who joined with this roster, if any. It skips the steps before `entry_step`.
    entrant: U16 | None = None
    entry_step: U63 = 0

    @property
    def miners(self) -> tuple[int, ...]:
        """The members, once each."""
        return tuple(dict.fromkeys(self.members))


class Inquiry(Record, frozen=True):
    """An open investigation of one miner, in which all of the task's auditors replay its run.

    They replay its first `count` messages, of which `tip` is the last.
    """

    member: U16
    count: U32
    tip: Hash
    cause: InquiryCause


class RunSummary(Record, frozen=True):
    """The result of a run: how many epochs its chosen model was trained for, and its validation score."""

    epochs: U32
    validation: Metric | None


class TaskState(Record, frozen=True, dict=True):
    """Where a task stands after a slot: who takes part, how far training has got, and what is in doubt.

    Every slot's seal covers it, so miners and the ledger can trust it without following the whole history.
    """

    # Every miner so far. None is ever deleted, so an index into this names a miner.
    members: Annotated[tuple[MinerRecord, ...], Meta(max_length=4 * MAX_MINERS)]
    # Every roster of this run. The last is in force.
    rosters: Annotated[tuple[Roster, ...], Meta(min_length=1, max_length=(1 << 16) - 1)]
    # Miners may train the epochs below this one. A stop rule works by leaving it where it is.
    horizon: U32
    run: U32 = 0
    run_first_slot: U63 = 0
    epochs_done: U32 = 0
    # The median of the miners' validation scores for the last finished epoch.
    validation: Metric | None = None
    # This run's best epoch if a stop rule watches the validation score, and otherwise its latest.
    best: RunSummary = RunSummary(0, None)
    finished_runs: Annotated[tuple[RunSummary, ...], Meta(max_length=32)] = ()
    # Read `work_log` and `audits` instead. A task without a budget has only its count of spot checks here.
    work: U32 | WorkLog = 0
    inquiries: Annotated[tuple[Inquiry, ...], Meta(max_length=4 * MAX_MINERS)] = ()
    liveness_records: Annotated[tuple[LivenessRecord, ...], Meta(max_length=8 * MAX_MINERS)] = ()
    # Leaders who were replaced, the latest last.
    deposed: Annotated[tuple[NodeId, ...], Meta(max_length=64)] = ()
    # The committee that seals the next slot.
    committee: U16 = 0
    # Empty until the history has ended.
    ending: Ending = ""

    @cached_property
    def hash(self) -> bytes:
        # The word "roll" is fixed by stored data: every sealed slot holds this hash.
        return hash_of("roll", self)

    @cached_property
    def indices(self) -> dict[bytes, int]:
        return {member.node: index for index, member in enumerate(self.members)}

    @cached_property
    def _shares(self) -> list[tuple[bytes, ...]]:
        return [tuple(self.members[index].node for index in roster.members) for roster in self.rosters]

    @property
    def roster(self) -> int:
        return len(self.rosters) - 1

    @property
    def work_log(self) -> WorkLog | None:
        return self.work if isinstance(self.work, WorkLog) else None

    @property
    def audits(self) -> int:
        """How many spot checks have been reported."""
        return self.work.audits if isinstance(self.work, WorkLog) else self.work

    @property
    def is_halted(self) -> bool:
        """Whether miners must stop short of the horizon, for good or until a rollback."""
        return isinstance(self.work, WorkLog) and bool(self.work.halt or self.work.is_void)

    @property
    def earns_whole_fee(self) -> bool:
        """Any other ending is paid by the share of the budget that it did."""
        log = self.work_log
        return log is not None and self.ending == "trained" and log.halt not in ("stopped", "unchecked")

    def count_replayed(self, member: int) -> int:
        """How many of a member's entries of this run were replayed, by its own auditor or in an inquiry."""
        replayed = read_count(self.work.replayed, member) if isinstance(self.work, WorkLog) else 0
        return max(replayed, self.members[member].proven)

    def with_work(self, **changes: Any) -> "TaskState":
        """A copy with these fields of the work log changed, if it has one."""
        return replace(self, work=replace(self.work, **changes)) if isinstance(self.work, WorkLog) else self

    def list_auditors(self, assignment: Assignment) -> tuple[bytes, ...]:
        """Those who are on duty now."""
        if isinstance(self.work, WorkLog):
            return tuple(auditor.node for auditor in self.work.auditors if not auditor.is_dropped)
        return assignment.auditors

    def list_all_auditors(self, assignment: Assignment) -> tuple[bytes, ...]:
        """Dropped ones too. One that was only away may still help to decide an inquiry."""
        if isinstance(self.work, WorkLog):
            return tuple(auditor.node for auditor in self.work.auditors)
        return assignment.auditors

    @property
    def recorded(self) -> int:
        return sum(member.recorded for member in self.members)

    @property
    def checked(self) -> int:
        """The recorded iterations that no spot check holds back."""
        return self.recorded - (sum(self.work.unchecked) if isinstance(self.work, WorkLog) else 0)

    def find_liveness_record(self, node: bytes) -> LivenessRecord:
        return next(
            (liveness_record for liveness_record in self.liveness_records if liveness_record.node == node),
            LivenessRecord(node),
        )

    def with_liveness_record(self, liveness_record: LivenessRecord) -> "TaskState":
        others = tuple(other for other in self.liveness_records if other.node != liveness_record.node)
        return replace(self, liveness_records=(*others, liveness_record))

    def find_offence(self, node: bytes) -> Offence:
        """Why a node was removed, or empty. The nodes with an offence are the paper's public blacklist."""
        return (
            self.members[self.indices[node]].offence
            if node in self.indices
            else self.find_liveness_record(node).offence
        )

    def list_miners(self, roster: int = -1) -> tuple[bytes, ...]:
        return tuple(dict.fromkeys(self._shares[roster]))

    def list_shares(self, roster: int = -1) -> tuple[bytes, ...]:
        """The miners as a `BatchSchedule` takes them: each as often as it has shares of the turns."""
        return self._shares[roster]

    def find_end_step(self, schedule: BatchSchedule) -> int:
        """The first step that may not be trained: that of the horizon, or the first that is not paid for."""
        end = self.horizon * schedule.epoch_steps
        return min(end, self.work.step_limit) if isinstance(self.work, WorkLog) else end

    def find_next_step(
        self, schedule: BatchSchedule, roster: int, miner: bytes, last: SignedIteration | None
    ) -> int:
        """The step of the schedule that a miner must train next, after its message `last`."""
        index, earliest = self.indices[miner], last.body.step + 1 if last else 0
        for entry in self.rosters[: roster + 1]:
            if entry.entrant == index:
                earliest = max(earliest, entry.entry_step)
        if isinstance(self.work, WorkLog) and self.work.rollback:
            earliest = max(earliest, self.work.rollback.first_step)
        return schedule.find_step(self._shares[roster], miner, earliest)

    def check_turn(
        self, schedule: BatchSchedule, message: SignedIteration, previous: SignedIteration | None
    ) -> int:
        """Check that it was this miner's turn, and return the batch that it had to train on.

        So a miner cannot choose its batches, nor do extra iterations for more pay and more nonces.
        """
        body, miner = message.body, message.signer
        oldest_roster = previous.body.roster if previous else 0
        require(oldest_roster <= body.roster <= self.roster, Reason.WRONG_BATCH, "unknown roster")
        miners = self.list_shares(body.roster)
        require(miner in miners, Reason.NOT_A_MEMBER)
        in_turn = body.step == self.find_next_step(schedule, body.roster, miner, previous)
        require(in_turn and body.step < self.find_end_step(schedule), Reason.WRONG_BATCH, "out of turn")
        is_validated = schedule.is_validated(miners, miner, body.step) and not body.divergence
        require(is_validated == (body.validation is not None), Reason.WRONG_METRICS)
        return schedule.find_batch(miners, body.step)


def make_initial_task_state(assignment: Assignment) -> TaskState:
    everyone = Roster(tuple(range(len(assignment.miners))))
    horizon = compute_horizon(assignment.definition.stop, epochs_done=0, best_epochs=0)
    auditors, budget = tuple(map(AuditorRecord, assignment.auditors)), assignment.budget
    work = WorkLog(auditors, step_limit=budget.iterations) if budget else 0
    return TaskState(tuple(map(MinerRecord, assignment.miners)), (everyone,), horizon, work=work)


def compute_horizon(stop: StopRule, epochs_done: int, best_epochs: int) -> int:
    """The earliest end that the stop rules could still call, so that no miner ever trains past the end."""
    horizon = stop.epochs
    if isinstance(stop.patience, int):
        horizon = min(horizon, max(best_epochs, 1) + stop.patience)
    if stop.target is not None:
        horizon = min(horizon, epochs_done + 1)
    return horizon
