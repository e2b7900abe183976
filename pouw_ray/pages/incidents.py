"""What went wrong in a task and what was done about it, read from the changes between its task states."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from chain.task.history.task_state import TaskState
from chain.task.history.work_log import read_count
from chain.task.spec.assignment import ROLLBACK_STRIDE
from pouw_ray.pages.wording import HALTS

Name = Callable[[bytes], str]
Kind = Literal["inquiry", "cleared", "conviction", "removal", "rollback", "notice"]

_CAUSES = {
    "failed_audit": "an audit did not match",
    "unanswered_audit": "it did not answer an audit",
    "divergence": "it said that training had diverged",
    "rejected_block": "verifiers rejected its block",
    "tally": "the weights that it announced were not the tally that the history gives",
    "density": "its updates were unusually dense or sparse",
    "overlap": "its updates overlapped too much with another miner's",
    "krum": "the Krum detector picked it out",
    "kardam": "the Kardam filter picked it out",
    "residual": "its residual was unusually large",
}
_OFFENCES = {
    "false_iteration": "a false iteration",
    "broken_rule": "breaking a rule",
    "equivocation": "signing two conflicting messages",
    "flapping": "going offline too often",
}


@dataclass(frozen=True)
class Incident:
    """One notable event in a task, such as an inquiry or a conviction, as a sentence with its time."""

    time_ms: int
    kind: Kind
    text: str


def is_conviction(offence: str) -> bool:
    """A node that was removed for being away has done no false work."""
    return offence not in ("", "absence", "flapping")


def list_incidents(
    task_states: Iterable[tuple[int, TaskState]], first: TaskState, name: Name
) -> list[Incident]:
    """Compare each task state with the one before. They come with their times, and follow `first`."""
    incidents, before = [], first
    for time_ms, task_state in task_states:
        for compare in (_compare_inquiries, _compare_offences, _compare_membership, _compare_work):
            incidents += [Incident(time_ms, kind, text) for kind, text in compare(before, task_state, name)]
        before = task_state
    return incidents


def _compare_inquiries(before: TaskState, after: TaskState, name: Name) -> Iterator[tuple[Kind, str]]:
    for inquiry in before.inquiries if after.run == before.run else ():
        member = after.members[inquiry.member]
        if inquiry not in after.inquiries and member.proven >= inquiry.count:
            yield "cleared", f"All {inquiry.count:,} iterations of {name(member.node)} replay."
    for inquiry in after.inquiries:
        if inquiry not in before.inquiries:
            cause = _CAUSES.get(inquiry.cause, inquiry.cause)
            yield (
                "inquiry",
                f"Auditors replay the run of {name(after.members[inquiry.member].node)}: {cause}.",
            )


def _compare_offences(before: TaskState, after: TaskState, name: Name) -> Iterator[tuple[Kind, str]]:
    kept = {
        it.node: _count_kept(before, after, index) for index, it in enumerate(after.members) if it.offence
    }
    for node in kept | {record.node: None for record in after.liveness_records if record.offence}:
        if (offence := after.find_offence(node)) and not before.find_offence(node):
            rest = (
                "" if kept.get(node) is None else f" The model keeps {kept[node] or 'none'} of its updates."
            )
            kind: Kind = "conviction" if is_conviction(offence) else "removal"
            yield kind, f"{name(node)} is removed for {_OFFENCES.get(offence, offence)}.{rest}"


def _count_kept(before: TaskState, after: TaskState, member: int) -> int | None:
    """None if it is not known. The chain's task states are a sample, so a new run may have begun since."""
    rollback = after.work_log.rollback if after.work_log else None
    if after.run == before.run:
        # After a rollback the task state counts only from there on.
        return None if rollback else after.members[member].kept
    is_first_rollback = before.run < ROLLBACK_STRIDE and after.run == before.run + ROLLBACK_STRIDE
    return read_count(rollback.kept, member) if rollback and is_first_rollback else None


def _compare_membership(before: TaskState, after: TaskState, name: Name) -> Iterator[tuple[Kind, str]]:
    for record in after.liveness_records:
        if record.is_offline != before.find_liveness_record(record.node).is_offline:
            yield (
                "notice",
                f"{name(record.node)} is {'voted offline' if record.is_offline else 'back'}.",
            )
    for member in after.members[len(before.members) :]:
        yield "notice", f"{name(member.node)} is recruited."
    if after.deposed and after.deposed[-1:] != before.deposed[-1:]:
        yield "notice", f"{name(after.deposed[-1])} is replaced as leader."
    if after.committee != before.committee:
        yield "notice", "A new committee of supervisors takes over."


def _compare_work(before: TaskState, after: TaskState, name: Name) -> Iterator[tuple[Kind, str]]:
    old, new = before.work_log, after.work_log
    if old is None or new is None:
        return
    was_dropped = {auditor.node: auditor.is_dropped for auditor in old.auditors}
    for auditor in new.auditors:
        if auditor.node not in was_dropped:
            yield "notice", f"{name(auditor.node)} joins the auditors."
        if auditor.is_dropped and not was_dropped.get(auditor.node):
            yield "removal", f"{name(auditor.node)} is dropped from the auditors for not answering."
    if after.run // ROLLBACK_STRIDE > before.run // ROLLBACK_STRIDE:
        yield "rollback", f"Training goes back, and discards {new.discarded - old.discarded:,} iterations."
    if new.halt and new.halt != old.halt:
        yield "notice", f"Training ends early: {HALTS[new.halt]}."
