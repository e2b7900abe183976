"""The full audit of a history: every rule, every signature, and a replay of every iteration that counts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from chain.errors import Invalid, Reason, require
from chain.params import Params
from chain.task.audit.conclusion import Conclusion, conclude
from chain.task.audit.replay import TrainingRun
from chain.task.history.archive import SlotArchive
from chain.task.history.history import History
from chain.task.history.recording import follow_slot
from chain.task.history.slots import Slot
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


def replay_history(
    assignment: Assignment,
    committees: Sequence[Committee],
    data: TrainingData,
    slots: Iterable[Slot],
    on_iteration: Callable[[], object] = lambda: None,
) -> int:
    """Replay a checked history, less what convictions took out, and return the number of iterations."""
    archive, count = SlotArchive(assignment), 0
    for slot in slots:
        if slot.task_state.run != archive.task_state.run:
            # Nothing of a finished fold is in the delivered model, so its convicts need no replay.
            honest = [index for index, member in enumerate(slot.task_state.members) if not member.offence]
            count += _replay_run(archive, data, honest, on_iteration)
        archive.add_slot(committees, slot)
    return count + _replay_run(archive, data, range(len(archive.task_state.members)), on_iteration)


def _replay_run(
    archive: SlotArchive, data: TrainingData, members: Iterable[int], on_iteration: Callable[[], object]
) -> int:
    assignment, count = archive.assignment, 0
    run = TrainingRun(assignment, data.manifest.scaling, archive.task_state.run, None, data.read_weight)
    for member in (member for member in members if member < len(archive.task_state.members)):
        state = run.engine.initial_state()
        for message in archive.list_kept(member):
            try:
                run.replay_on_data(state, archive.task_state, message, data, archive.messages)
            except Invalid as error:
                where = f"iteration {message.body.number} of miner {message.signer.hex()[:16]}"
                raise Invalid(error.reason, where) from None
            count += 1
            on_iteration()
    return count


@dataclass(frozen=True)
class HistoryRules:
    """How one version of the rules judges a finished history. Roles run only the current version's."""

    check: Callable[
        [bytes, Params, Assignment, Sequence[Committee], TrainingData, Iterable[Slot]], SlotArchive
    ] = check_history
    replay: Callable[
        [Assignment, Sequence[Committee], TrainingData, Iterable[Slot], Callable[[], object]], int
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
