"""The beacon picks iterations to replay, so that a miner who never claims a block is checked too."""

from collections import defaultdict

from chain.crypto.hashes import as_number, sha256
from chain.params import Params
from chain.task.history.slots import SlotEntry, SlotSummary
from chain.task.spec.assignment import Assignment
from chain.task.spec.schedule import BatchSchedule


def pick_audits(
    params: Params, assignment: Assignment, schedule: BatchSchedule, slot: SlotSummary
) -> dict[SlotEntry, bytes]:
    """Each audited entry of a slot, with its auditor."""
    if not assignment.auditors:
        return {}
    draws: dict[bytes, list[tuple[int, SlotEntry]]] = defaultdict(list)
    for entry in slot.entries:
        # A recruit's first iteration applies a whole history, which is too much to send.
        if entry.number > 0 or entry.miner in assignment.miners:
            draws[entry.miner].append((as_number(sha256(slot.seal.beacon + entry.message)), entry))
    picks = {}
    for own in draws.values():
        owed = sum(_is_milestone(params, assignment, schedule, entry.number) for _, entry in own)
        for place, (draw, entry) in enumerate(sorted(own, key=lambda pair: pair[0])):
            if place < owed or draw % params.audit_one_in == 0:
                picks[entry] = assignment.auditors[(draw >> 128) % len(assignment.auditors)]
    return picks


def _is_milestone(params: Params, assignment: Assignment, schedule: BatchSchedule, number: int) -> bool:
    """A slot that holds a miner's milestone owes it an audit.

    The first few give every miner its minimum. From there they double, so that a miner who stops working
    after `n` iterations is audited again by about `2n`.
    """
    stride = max(schedule.epoch_steps // len(assignment.miners) // params.min_audits, 1)
    strides, rest = divmod(number, stride)
    return rest == 0 and (0 < strides <= params.min_audits or strides.bit_count() == 1)
