"""Which recorded iterations the ledger may not pay for yet, because a spot check on them is unanswered.

A captured committee can record anything in the name of its own miner, and then let the task stall. So a spot
check is answered only by the auditors' signatures, and the notaries hold each slot to the rules here.
"""

from collections.abc import Iterable, Mapping, Sequence

from chain.codec import U16, U32, U63, ZERO_HASH, Hash, Record
from chain.crypto.hashes import hash_of
from chain.crypto.keys import NodeId
from chain.crypto.signed import Signed
from chain.params import Params
from chain.task.history.events import AuditReport, Event, Finding
from chain.task.history.messages import Iteration
from chain.task.history.slots import SlotEntry, SlotSummary
from chain.task.history.task_state import TaskState, make_initial_task_state
from chain.task.history.work_log import read_count
from chain.task.spec.assignment import Assignment
from chain.task.spec.pricing import BURN_PERCENT
from chain.task.spec.schedule import count_paid_iterations, count_planned_iterations


class SpotCheck(Record, frozen=True):
    """An entry that a slot's beacon picked."""

    slot: U63
    member: U16
    number: U32
    message: Hash
    auditor: NodeId
    # The miner's `recorded` before that slot. It is paid for no more until this is answered.
    payable: U32


class Acquittal(Record, frozen=True):
    """The auditors' findings that a miner's run is true up to and including `tip`."""

    tip: Signed[Iteration]
    findings: tuple[Signed[Finding], ...]


def list_spot_checks(picks: Mapping[SlotEntry, bytes], slot: SlotSummary) -> tuple[SpotCheck, ...]:
    task_state, checks = slot.seal.task_state, []
    for entry, auditor in picks.items():
        index = task_state.indices[entry.miner]
        payable = task_state.members[index].recorded - sum(it.miner == entry.miner for it in slot.entries)
        checks.append(
            SpotCheck(slot.seal.header.number, index, entry.number, entry.message, auditor, payable)
        )
    return tuple(checks)


def list_passes(events: Iterable[Event]) -> tuple[Signed[AuditReport], ...]:
    return tuple(
        Signed(event.body, event.signer, event.signature)
        for event in events
        if isinstance(event.body, AuditReport) and event.body.precursor
    )


def list_unanswered(
    checks: Sequence[SpotCheck],
    task_state: TaskState,
    passes: Iterable[Signed[AuditReport]],
    acquittals: Iterable[Acquittal],
) -> tuple[SpotCheck, ...]:
    """A conviction answers nothing, so a convict is never paid past its first unanswered spot check."""
    passed = {(report.body.message, report.signer) for report in passes}
    tips = [(acquittal.tip.signer, acquittal.tip.body.number) for acquittal in acquittals]
    return tuple(
        check
        for check in checks
        if (check.message, check.auditor) not in passed
        and not any(
            node == task_state.members[check.member].node and check.number <= tip for node, tip in tips
        )
    )


def hash_checks(checks: Sequence[SpotCheck]) -> bytes:
    return hash_of("spot checks", tuple(checks)) if checks else ZERO_HASH


def note_unchecked(before: TaskState, after: TaskState, unanswered: Sequence[SpotCheck]) -> TaskState:
    """`after`, with what these spot checks hold back.

    The slot's own entries are held back too, since its beacon has yet to pick among them.
    """
    log, unchecked = before.work_log, []
    if log is None:
        return after
    for index, member in enumerate(after.members):
        payable = before.members[index].recorded if index < len(before.members) else 0
        if not read_count(log.entries, index):
            # A run's spot checks end with it. What a removed miner left unanswered there stays unpaid.
            payable -= read_count(log.unchecked, index)
        payable = min([payable, *(check.payable for check in unanswered if check.member == index)])
        unchecked.append(member.recorded - payable)
    awaited = unanswered if after.run == before.run else ()
    return after.with_work(unchecked=tuple(unchecked), spot_checks_hash=hash_checks(awaited))


def is_waiting_for_auditors(
    params: Params, assignment: Assignment, task_state: TaskState, checks: Iterable[SpotCheck], slot: int
) -> bool:
    """Whether this slot may have no entries, because too much work has gone unchecked for too long.

    Otherwise a client who holds the committee could leave the reports out, and have its model trained for
    nothing. This way it saves about what one look at a draw costs.
    """
    log, members = task_state.work_log, task_state.members
    patience_slots = 2 * params.audit_timeout_ms // params.slot_interval_ms
    if log is None or all(slot <= it.slot + patience_slots or members[it.member].offence for it in checks):
        return False
    unchecked = sum(read_count(log.unchecked, index) for index, it in enumerate(members) if not it.offence)
    return 100 * unchecked > BURN_PERCENT * count_paid_iterations(assignment)


def has_checked_enough(params: Params, assignment: Assignment, task_state: TaskState) -> bool:
    """Whether an ending may earn the whole fee. No stop rule calls one before the first horizon."""
    epoch = count_planned_iterations(assignment) // assignment.definition.stop.epochs
    least = min(make_initial_task_state(assignment).horizon * epoch, count_paid_iterations(assignment))
    return 2 * task_state.checked + params.max_lead_steps >= least
