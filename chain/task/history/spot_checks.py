"""Spot checks: each slot's beacon picks some of its iterations for an auditor to replay.

The paper replays only iterations that win a block, so a miner who never claimed one could be paid for noise.
The beacon is unknown when a message is signed, so a miner cannot tell which iterations it may fake.
"""

from collections import defaultdict

from chain.crypto.hashes import as_number, sha256
from chain.crypto.threshold import compute_threshold
from chain.params import Params
from chain.task.history.slots import SlotEntry, SlotSummary
from chain.task.history.task_state import TaskState
from chain.task.spec.assignment import Assignment
from chain.task.spec.schedule import BatchSchedule


def pick_audits(
    params: Params, assignment: Assignment, schedule: BatchSchedule, slot: SlotSummary
) -> dict[SlotEntry, bytes]:
    """The entries of a slot that get a spot check, each with its auditor.

    One in `audit_one_in` is picked by chance. For each milestone that a miner passes in the slot, its entry
    with the lowest draw is picked in any case.
    """
    task_state = slot.seal.task_state
    auditors = task_state.list_auditors(assignment)
    if len(auditors) < compute_threshold(len(assignment.auditors)):
        # Or a committee could drop all but its own. Those that go to a silent one wait for an inquiry.
        auditors = assignment.auditors
    if not auditors:
        return {}
    is_rolled_back = task_state.work_log is not None and task_state.work_log.rollback is not None
    draws: dict[bytes, list[tuple[int, SlotEntry]]] = defaultdict(list)
    for entry in slot.entries:
        # A first iteration of a recruit, or after a rollback, applies a whole history: too much to send.
        if entry.number > 0 or (entry.miner in assignment.miners and not is_rolled_back):
            draws[entry.miner].append((as_number(sha256(slot.seal.beacon + entry.message)), entry))
    picks = {}
    for own in draws.values():
        owed = sum(_is_milestone(params, assignment, schedule, entry.number) for _, entry in own)
        for place, (draw, entry) in enumerate(sorted(own, key=lambda pair: pair[0])):
            if place < owed or draw % params.audit_one_in == 0:
                picks[entry] = auditors[(draw >> 128) % len(auditors)]
    return picks


def _is_milestone(params: Params, assignment: Assignment, schedule: BatchSchedule, number: int) -> bool:
    """Whether a miner is owed a spot check in the slot that holds its iteration of this number.

    The first few milestones give every miner its minimum. From there they double, so that a miner who stops
    working after `n` iterations is checked again by about `2n`.
    """
    stride = max(schedule.epoch_steps // len(assignment.miners) // params.min_audits, 1)
    strides, rest = divmod(number, stride)
    return rest == 0 and (0 < strides <= params.min_audits or strides.bit_count() == 1)


def find_replayer(assignment: Assignment, task_state: TaskState, member: int) -> bytes | None:
    """With full assurance, the auditor who replays every iteration of this miner."""
    auditors = task_state.list_auditors(assignment)
    return (
        auditors[member % len(auditors)] if auditors and assignment.definition.assurance == "full" else None
    )
