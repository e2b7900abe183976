"""Checking a whole history: every rule, every signature, and every iteration that counts."""

from collections.abc import Callable, Iterable, Sequence

from chain.errors import Invalid, Reason, require
from chain.params import Params
from chain.task.archive import Archive
from chain.task.assignment import Assignment, Committee
from chain.task.data import TrainingData
from chain.task.history import History
from chain.task.recording import follow_slot
from chain.task.replay import Run
from chain.task.slots import Slot


def check_history(
    network: bytes,
    params: Params,
    assignment: Assignment,
    committees: Sequence[Committee],
    data: TrainingData,
    slots: Iterable[Slot],
) -> Archive:
    """All that needs no replay."""
    history, archive = History(network, params, assignment, data.manifest, None), Archive(assignment)
    for slot in slots:
        try:
            history = follow_slot(history, committees, slot)
        except Invalid as error:
            raise Invalid(error.reason, f"slot {history.next_number}. {error.detail}".rstrip(". ")) from None
        archive.add_slot(committees, slot)
    require(archive.roll.ending, Reason.BAD_SLOT, "the history breaks off before its end")
    return archive


def replay_history(
    assignment: Assignment,
    committees: Sequence[Committee],
    data: TrainingData,
    slots: Iterable[Slot],
    on_iteration: Callable[[], object] = lambda: None,
) -> int:
    """Replay a checked history, less what convictions took out, and return the number of iterations."""
    archive, count = Archive(assignment), 0
    for slot in slots:
        if slot.roll.run != archive.roll.run:
            # Nothing of a finished fold is in the delivered model, so its convicts need no replay.
            honest = [index for index, member in enumerate(slot.roll.members) if not member.offence]
            count += _replay_run(archive, data, honest, on_iteration)
        archive.add_slot(committees, slot)
    return count + _replay_run(archive, data, range(len(archive.roll.members)), on_iteration)


def _replay_run(
    archive: Archive, data: TrainingData, members: Iterable[int], on_iteration: Callable[[], object]
) -> int:
    run, count = Run(archive.assignment, data.manifest.scaling, archive.roll.run), 0
    for member in (member for member in members if member < len(archive.roll.members)):
        state = run.engine.initial_state()
        for message in archive.list_kept(member):
            try:
                run.replay_on_data(state, archive.roll, message, data, archive.messages)
            except Invalid as error:
                where = f"iteration {message.body.number} of miner {message.signer.hex()[:16]}"
                raise Invalid(error.reason, where) from None
            count += 1
            on_iteration()
    return count


def audit_history(
    network: bytes,
    params: Params,
    assignment: Assignment,
    committees: Sequence[Committee],
    data: TrainingData,
    slots: Sequence[Slot],
) -> Archive:
    archive = check_history(network, params, assignment, committees, data, slots)
    replay_history(assignment, committees, data, slots)
    return archive
