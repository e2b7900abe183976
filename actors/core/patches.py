"""Sending a follower only what has changed in a task's record.

A record lists every seat, and every seat follows it. Sent whole after each block, it would cost a replica
traffic that grows with the square of the miners.
"""

from typing import Annotated

from msgspec import Meta
from msgspec.structs import fields, replace

from chain.codec import U16, Hash, Record, decode, encode
from chain.crypto.hashes import hash_bulk
from chain.errors import Reason, require
from chain.ledger.types.task_record import TaskRecord
from chain.task.history.task_state import Roster, TaskState

_FIELDS = fields(TaskRecord)
_NO_STATE = TaskState((), (Roster(()),), 0)


class TaskPatch(Record, frozen=True):
    """How to get a task's record from the one that the follower was sent last."""

    task: Hash
    # The hash of that earlier record.
    base: Hash
    # The place of each field that has changed, and its new value's bytes.
    changes: Annotated[tuple[tuple[U16, bytes], ...], Meta(max_length=len(_FIELDS))]


def make_patch(old: TaskRecord, new: TaskRecord) -> TaskPatch:
    pairs = ((getattr(old, field.name), getattr(new, field.name)) for field in _FIELDS)
    changes = tuple((place, encode(after)) for place, (before, after) in enumerate(pairs) if before != after)
    return TaskPatch(new.id, hash_bulk(encode(old)), changes)


def apply_patch(old: TaskRecord | None, patch: TaskPatch) -> TaskRecord | None:
    """None if the patch is for another record than `old`, as after a lost view."""
    if old is None or hash_bulk(encode(old)) != patch.base:
        return None
    require(all(place < len(_FIELDS) for place, _ in patch.changes), Reason.MALFORMED)
    return replace(
        old, **{_FIELDS[place].name: decode(_FIELDS[place].type, data) for place, data in patch.changes}
    )


def abridge_for_miners(task: TaskRecord) -> TaskRecord:
    """Leave out the two lists of all miners that change with most blocks.

    Miners get the task state from their supervisors, and need the claims only once training has ended.
    """
    if task.phase != "training":
        return task
    history = task.history and replace(task.history, task_state=_NO_STATE)
    return replace(task, history=history).with_contract(claims=())
