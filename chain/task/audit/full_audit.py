"""The full audit of a history: every rule, every signature, and a replay of every iteration that counts."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from chain.errors import Invalid, Reason, require
from chain.params import Params
from chain.task.audit.conclusion import Conclusion, conclude
from chain.task.audit.replay import TrainingRun, open_archived_run
from chain.task.history.archive import SlotArchive
from chain.task.history.history import History
from chain.task.history.messages import SignedIteration
from chain.task.history.recording import follow_slot
from chain.task.history.slots import Slot
from chain.task.history.task_state import TaskState
from chain.task.spec.assignment import Assignment, Committee
from chain.task.spec.data import TrainingData
from chain.work import Model, Rows


def check_history(
    network: bytes,
    params: Params,
    assignment: Assignment,
    committees: Sequence[Committee],
    data: TrainingData,
    slots: Iterable[Slot],
) -> SlotArchive:
    """Check everything that needs no replay: each slot's seal, its signatures and the history's rules."""
    history, archive = History(network, params, assignment, data.manifest, None), SlotArchive(assignment)
    for slot in slots:
        try:
            history = follow_slot(history, committees, slot)
        except Invalid as error:
            raise Invalid(error.reason, f"slot {history.next_number}. {error.detail}".rstrip(". ")) from None
        archive.add_slot(committees, slot)
    require(archive.task_state.ending, Reason.BAD_SLOT, "the history breaks off before its end")
    return archive


@dataclass(frozen=True)
class RunReplay:
    """What there is to replay of one run. The history holds every message, so no miner waits for another."""

    archive: SlotArchive
    data: TrainingData
    # Each miner's iterations.
    miners: Sequence[Sequence[SignedIteration]]

    def open_run(self) -> TrainingRun:
        return open_archived_run(self.archive, self.data)

    def replay_miner(self, run: TrainingRun, miner: int) -> Iterator[None]:
        """Yields after each true iteration. It changes nothing but `run`, which serves one call at a time."""
        state, archive = run.engine.initial_state(), self.archive
        for message in self.miners[miner]:
            try:
                run.replay_on_data(state, archive.task_state, message, self.data, archive.messages)
            except Invalid as error:
                where = f"iteration {message.body.number} of miner {message.signer.hex()[:16]}"
                raise Invalid(error.reason, where) from None
            yield


# A caller that has threads may bring its own. It must raise what `replay_in_turn` would.
ReplayMiners = Callable[[RunReplay, Callable[[], object]], None]


def replay_in_turn(replay: RunReplay, on_iteration: Callable[[], object]) -> None:
    run = replay.open_run()
    for miner in range(len(replay.miners)):
        for _ in replay.replay_miner(run, miner):
            on_iteration()


def replay_history(
    assignment: Assignment,
    committees: Sequence[Committee],
    data: TrainingData,
    slots: Iterable[Slot],
    on_iteration: Callable[[], object] = lambda: None,
    replay_miners: ReplayMiners = replay_in_turn,
) -> int:
    """Replay a checked history, less what convictions took out, and return the number of iterations."""
    archive, count = SlotArchive(assignment), 0
    for slot in slots:
        if slot.task_state.run != archive.task_state.run:
            carried = _count_carried(archive, slot.task_state)
            count += _replay_run(archive, data, carried, on_iteration, replay_miners)
        archive.add_slot(committees, slot)
    kept = [len(archive.list_kept(member)) for member in range(len(archive.task_state.members))]
    return count + _replay_run(archive, data, kept, on_iteration, replay_miners)


def _count_carried(archive: SlotArchive, opening: TaskState) -> Sequence[int]:
    """How many of each member's entries still matter once the run has ended."""
    if opening.work_log and opening.work_log.rollback:
        return opening.work_log.rollback.kept
    # Nothing of a finished fold is in the delivered model, so its convicts need no replay.
    return [0 if member.offence else len(archive.entries[member.node]) for member in opening.members]


def _replay_run(
    archive: SlotArchive,
    data: TrainingData,
    counts: Sequence[int],
    on_iteration: Callable[[], object],
    replay_miners: ReplayMiners,
) -> int:
    members = zip(archive.task_state.members, counts, strict=False)
    miners = [archive.entries[member.node][:wanted] for member, wanted in members]
    replay_miners(RunReplay(archive, data, miners), on_iteration)
    return sum(map(len, miners))


@dataclass(frozen=True)
class HistoryRules:
    """How one version of the rules judges a finished history. Roles run only the current version's."""

    check: Callable[
        [bytes, Params, Assignment, Sequence[Committee], TrainingData, Iterable[Slot]], SlotArchive
    ] = check_history
    replay: Callable[
        [Assignment, Sequence[Committee], TrainingData, Iterable[Slot], Callable[[], object], ReplayMiners],
        int,
    ] = replay_history
    conclude: Callable[[SlotArchive, TrainingData, Rows], tuple[Conclusion, Model]] = conclude


def audit_history(
    network: bytes,
    params: Params,
    assignment: Assignment,
    committees: Sequence[Committee],
    data: TrainingData,
    slots: Sequence[Slot],
) -> SlotArchive:
    """Run both halves of the full audit: the rules, and then the replay."""
    archive = check_history(network, params, assignment, committees, data, slots)
    replay_history(assignment, committees, data, slots)
    return archive
