"""What the notaries check before they countersign a slot of a client's task.

They see neither the data nor the messages, and need not have seen any earlier slot: the one before certifies
itself by its seal. So they check only what a captured committee could turn into coins. Every slot that
`recording.py` admits passes here too, unless it names a node that has no seat or counts absurd work.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated

from msgspec import Meta

from chain.codec import ZERO_HASH, Record
from chain.crypto.signed import Signed
from chain.crypto.threshold import compute_threshold
from chain.errors import Invalid, Reason, require
from chain.params import Params
from chain.task.history.events import AuditReport
from chain.task.history.slots import (
    MAX_SLOT_EVENTS,
    MAX_SLOT_MESSAGES,
    SlotEntry,
    SlotHeader,
    SlotSummary,
    compute_entries_root,
)
from chain.task.history.spot_checks import pick_audits
from chain.task.history.task_state import TaskState, make_initial_task_state
from chain.task.history.unchecked_work import (
    Acquittal,
    SpotCheck,
    has_checked_enough,
    hash_checks,
    is_waiting_for_auditors,
    list_spot_checks,
    list_unanswered,
    note_unchecked,
)
from chain.task.history.work_log import WorkLog, read_count
from chain.task.spec.assignment import ROLLBACK_STRIDE, Assignment, Committee
from chain.task.spec.schedule import BatchSchedule, count_paid_iterations

_find_schedule = lru_cache(maxsize=64)(BatchSchedule)


class SlotOutline(Record, frozen=True):
    """All that a notary needs to judge a slot that is not sealed yet."""

    header: SlotHeader
    task_state: TaskState
    entries: Annotated[tuple[SlotEntry, ...], Meta(max_length=MAX_SLOT_MESSAGES)]
    # The slot before, if any, and the spot checks whose hash is in its work log.
    previous: SlotSummary | None
    spot_checks: tuple[SpotCheck, ...]
    # What answers spot checks in this slot.
    passes: Annotated[tuple[Signed[AuditReport], ...], Meta(max_length=MAX_SLOT_EVENTS)]
    acquittals: Annotated[tuple[Acquittal, ...], Meta(max_length=MAX_SLOT_EVENTS)]


@dataclass(frozen=True)
class LedgerFacts:
    """What a notary knows of a task from the chain."""

    network: bytes
    params: Params
    assignment: Assignment
    committees: Sequence[Committee]
    # All who have or once had such a seat.
    miners: Collection[bytes]
    auditors: Collection[bytes]


def check_outline(facts: LedgerFacts, outline: SlotOutline) -> None:
    previous, after = outline.previous, outline.task_state
    before = previous.seal.task_state if previous else make_initial_task_state(facts.assignment)
    _check_header(facts, outline, before)
    _check_seats(facts, before, after)
    _check_entries(before, after, outline.entries)
    _check_run(facts.assignment, before, after, outline.entries)
    _check_budget(facts, after)
    _check_spot_checks(facts, outline, before)


def _read_log(task_state: TaskState) -> WorkLog:
    if task_state.work_log is None:
        raise Invalid(Reason.BAD_SLOT, "it is of another kind of task")
    return task_state.work_log


def _check_header(facts: LedgerFacts, outline: SlotOutline, before: TaskState) -> None:
    """The slot follows a sealed one, and is by the committee to which that one gave the turn."""
    header, previous, after = outline.header, outline.previous, outline.task_state
    require(header.session == facts.assignment.session, Reason.WRONG_SESSION)
    if previous:
        previous.check(header.session, facts.committees)
    place = (previous.seal.header.number + 1, previous.seal.header.hash) if previous else (0, ZERO_HASH)
    require((header.number, header.previous) == place, Reason.BAD_SLOT, "out of order")
    require(not before.ending, Reason.HISTORY_CLOSED)
    require(header.committee == before.committee <= after.committee, Reason.RETIRED_COMMITTEE)
    require(after.committee < len(facts.committees), Reason.NOT_ASKED, "there is no such committee")
    contents = (after.hash, compute_entries_root(outline.entries), len(outline.entries))
    is_whole = (header.task_state_hash, header.entries_root, header.entry_count) == contents
    require(is_whole, Reason.BAD_SLOT, "its header is for other contents")


def _check_seats(facts: LedgerFacts, before: TaskState, after: TaskState) -> None:
    """Miners and auditors keep their places, and only the ledger seats new ones. A removal is for good."""
    _check_additions([it.node for it in before.members], [it.node for it in after.members], facts.miners)
    old, new = ([it.node for it in _read_log(task_state).auditors] for task_state in (before, after))
    _check_additions(old, new, facts.auditors)
    is_pardon = any(
        it.offence and not after.members[index].offence for index, it in enumerate(before.members)
    )
    require(not is_pardon, Reason.NOT_A_MEMBER)


def _check_additions(old: list[bytes], new: list[bytes], seated: Collection[bytes]) -> None:
    is_sound = new[: len(old)] == old and len(set(new)) == len(new)
    require(is_sound and all(node in seated for node in new[len(old) :]), Reason.NOT_A_MEMBER)


def _check_entries(before: TaskState, after: TaskState, entries: Sequence[SlotEntry]) -> None:
    """Each miner's entries are numbered on from its last, so no iteration enters the lottery twice."""
    old, new, added = _read_log(before).entries, _read_log(after).entries, Counter[int]()
    for entry in entries:
        require(entry.miner in before.indices and not before.find_offence(entry.miner), Reason.NOT_A_MEMBER)
        index = before.indices[entry.miner]
        require(entry.number == read_count(old, index) + added[index], Reason.BROKEN_SEQUENCE)
        added[index] += 1
    for index, member in enumerate(after.members):
        recorded = before.members[index].recorded if index < len(before.members) else 0
        in_run = read_count(old, index) + added[index] if after.run == before.run else 0
        is_counted = (member.recorded, read_count(new, index)) == (recorded + added[index], in_run)
        require(is_counted, Reason.BAD_SLOT, "its entries are miscounted")
    require(len(new) <= len(after.members), Reason.BAD_SLOT, "it counts entries of no member")


def _check_run(
    assignment: Assignment, before: TaskState, after: TaskState, entries: Sequence[SlotEntry]
) -> None:
    """Numbers start again in a new run, so there is only one for each fold and for each removed miner."""
    if after.run == before.run and not after.ending:
        return
    require(not entries, Reason.WRONG_RUN, "the last entries would escape their spot checks")
    is_next_fold = after.run == before.run + 1 and not _find_schedule(assignment, before.run).is_last_run
    require(is_next_fold or after.run - before.run in (0, ROLLBACK_STRIDE), Reason.WRONG_RUN)
    offenders = sum(bool(member.offence) for member in after.members)
    require(after.run // ROLLBACK_STRIDE <= offenders, Reason.WRONG_RUN, "a rollback needs a conviction")


def _check_budget(facts: LedgerFacts, after: TaskState) -> None:
    """The bounds are loose, since a change of roster repeats some steps and skips others."""
    assignment, slack = facts.assignment, facts.params.max_lead_steps
    budget = count_paid_iterations(assignment)
    # A rollback may discard all that there is.
    require(after.recorded <= (2 + after.run // ROLLBACK_STRIDE) * budget + slack, Reason.OVER_BUDGET)
    if after.earns_whole_fee:
        is_done = has_checked_enough(facts.params, assignment, after)
        require(is_done, Reason.BAD_SLOT, "it ends before the work is done")


def _check_spot_checks(facts: LedgerFacts, outline: SlotOutline, before: TaskState) -> None:
    """Every pick of the last beacon is awaited, and none leaves without the auditors' signatures."""
    params, assignment, after, checks = (
        facts.params,
        facts.assignment,
        outline.task_state,
        outline.spot_checks,
    )
    require(hash_checks(checks) == _read_log(before).spot_checks_hash, Reason.BAD_SLOT, "other spot checks")
    if outline.previous:
        picks = pick_audits(params, assignment, _find_schedule(assignment, before.run), outline.previous)
        checks += list_spot_checks(picks, outline.previous)
    is_waiting = is_waiting_for_auditors(params, assignment, before, checks, outline.header.number)
    require(not (is_waiting and outline.entries), Reason.OVER_BUDGET, "too much work is unchecked")
    for report in outline.passes:
        require(report.body.session == assignment.session and report.body.precursor, Reason.NOT_ASKED)
        report.check(facts.network)
    for acquittal in outline.acquittals:
        _check_acquittal(facts, before.run, after, acquittal)
    checks = list_unanswered(checks, before, outline.passes, outline.acquittals)
    require(note_unchecked(before, after, checks) == after, Reason.BAD_SLOT, "it hides unchecked work")
    if after.ending or after.run != before.run:
        is_settled = all(after.members[check.member].offence for check in checks)
        require(is_settled, Reason.BAD_SLOT, "a spot check is unanswered")


def _check_acquittal(facts: LedgerFacts, run: int, after: TaskState, acquittal: Acquittal) -> None:
    """Findings name the tip's ID, which covers its signer and number. So its signature needs no check."""
    assignment, tip = facts.assignment, acquittal.tip
    require((tip.body.session, tip.body.run) == (assignment.session, run), Reason.WRONG_RUN)
    auditors = {auditor.node for auditor in _read_log(after).auditors}
    for finding in acquittal.findings:
        body = finding.body
        is_passed = (body.session, body.tip, body.first_false) == (assignment.session, tip.id, None)
        require(is_passed and finding.signer in auditors, Reason.NOT_ASKED)
        finding.check(facts.network)
    signers = {finding.signer for finding in acquittal.findings}
    require(len(signers) >= compute_threshold(len(assignment.auditors)), Reason.TOO_FEW_VOTES)
