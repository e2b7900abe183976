"""From spot checks and suspicions to inquiries, and from the auditors' findings to a verdict.

In an inquiry all of a task's auditors replay one miner's run. One auditor's report or a statistic may be
wrong, so either only opens an inquiry. It takes two thirds of the auditors to convict.
"""

from collections import Counter

from msgspec.structs import replace

from chain.crypto.signed import Signed
from chain.crypto.threshold import compute_threshold
from chain.errors import Invalid, Reason, require
from chain.task.history.events import AuditReport, Finding, InquiryCause, Suspicion
from chain.task.history.history import History
from chain.task.history.messages import compute_nonce
from chain.task.history.spot_checks import find_replayer
from chain.task.history.task_state import Inquiry
from chain.task.history.unchecked_work import Acquittal
from chain.task.history.work_log import read_count


def process_audit_report(history: History, auditor: bytes, report: AuditReport) -> None:
    require(history.awaited_audits.get(report.message) == auditor, Reason.NOT_ASKED)
    message = history.known[report.message]
    is_consistent = report.precursor is None or compute_nonce(report.precursor) == message.body.nonce
    require(is_consistent, Reason.WRONG_PRECURSOR)
    index = history.task_state.indices[message.signer]
    if report.precursor is None:
        _open_inquiry(history, index, "failed_audit")
    del history.awaited_audits[report.message]
    task_state, audits = history.task_state, history.task_state.audits + 1
    history.task_state = (
        task_state.with_work(audits=audits) if task_state.work_log else replace(task_state, work=audits)
    )
    _credit(history, auditor, 1)


def _credit(history: History, auditor: bytes, replays: int) -> None:
    if log := history.task_state.work_log:
        records = (
            replace(it, replays=it.replays + replays) if it.node == auditor else it for it in log.auditors
        )
        history.task_state = history.task_state.with_work(auditors=tuple(records))


def process_suspicion(history: History, supervisor: bytes, suspicion: Suspicion) -> None:
    message = history.known.get(suspicion.message)
    if message is None:
        raise Invalid(Reason.UNKNOWN_MESSAGE)
    index = history.task_state.indices[message.signer]
    is_unproven = (
        history.task_state.members[index].proven <= message.body.number < history.count_in_tally(index)
    )
    require(is_unproven, Reason.DUPLICATE)
    if suspicion.cause in ("unanswered_audit", "divergence"):
        is_awaited = message.id in history.awaited_audits or index in history.list_unreplayed()
        is_unanswered = suspicion.cause == "unanswered_audit" and is_awaited
        require(is_unanswered or message.body.divergence, Reason.NOT_ASKED)
        _open_inquiry(history, index, suspicion.cause)
        return
    # Anyone can say that a block was rejected, and a miner can trip the anomaly detectors at will. Neither
    # may use up what the other kinds of cause may ask for.
    budget = (supervisor, index, suspicion.cause if suspicion.cause in ("rejected_block", "tally") else "")
    require(history.suspicions[budget] < history.params.suspicions_per_supervisor, Reason.OVER_BUDGET)
    _open_inquiry(history, index, suspicion.cause)
    history.suspicions[budget] += 1


def _open_inquiry(history: History, index: int, cause: InquiryCause) -> None:
    require(history.assignment.auditors, Reason.NOT_ASKED, "the task has no auditors")
    require(all(inquiry.member != index for inquiry in history.task_state.inquiries), Reason.INQUIRY_OPEN)
    track = history.find_track(index)
    if track.head is not None:
        inquiry = Inquiry(index, track.count, track.head.id, cause)
        history.task_state = replace(history.task_state, inquiries=(*history.task_state.inquiries, inquiry))


def process_finding(history: History, signed: Signed[Finding]) -> None:
    """Count an auditor's finding, and close the inquiry once enough have found the same."""
    auditor, finding = signed.signer, signed.body
    require(auditor in history.task_state.list_all_auditors(history.assignment), Reason.NOT_ASKED)
    if all(inquiry.tip != finding.tip for inquiry in history.task_state.inquiries):
        _process_replay(history, auditor, finding)
        return
    require((finding.tip, auditor) not in history.findings, Reason.DUPLICATE)
    _check_precursor(history, finding)
    history.findings[finding.tip, auditor] = signed
    _close_decided_inquiries(history)


def _check_precursor(history: History, finding: Finding) -> None:
    if finding.first_false is None:
        nonce = history.known[finding.tip].body.nonce
        require(finding.precursor and compute_nonce(finding.precursor) == nonce, Reason.WRONG_PRECURSOR)


def _process_replay(history: History, auditor: bytes, finding: Finding) -> None:
    """With full assurance, note how far a miner's own auditor has replayed it."""
    task_state, tip, log = history.task_state, history.known.get(finding.tip), history.task_state.work_log
    if tip is None or log is None:
        raise Invalid(Reason.NOT_ASKED)
    index, count = task_state.indices[tip.signer], tip.body.number + 1
    require(auditor == find_replayer(history.assignment, task_state, index), Reason.NOT_ASKED)
    before = task_state.count_replayed(index)
    require(before < count <= history.count_in_tally(index), Reason.DUPLICATE)
    _check_precursor(history, finding)
    if finding.first_false is not None:
        _open_inquiry(history, index, "failed_audit")
        return
    replayed = (
        count if it == index else read_count(log.replayed, it) for it in range(len(task_state.members))
    )
    history.task_state = task_state.with_work(replayed=tuple(replayed))
    _credit(history, auditor, count - before)


def _close_decided_inquiries(history: History) -> None:
    auditors = history.task_state.list_all_auditors(history.assignment)
    needed = _count_needed_findings(history)
    for inquiry in history.task_state.inquiries:
        found = {
            it: history.findings[inquiry.tip, it] for it in auditors if (inquiry.tip, it) in history.findings
        }
        for first_false, votes in Counter(it.body.first_false for it in found.values()).most_common(1):
            if votes >= needed:
                replayed = inquiry.count if first_false is None else min(first_false + 1, inquiry.count)
                fresh = max(replayed - history.task_state.members[inquiry.member].proven, 0)
                agreeing = tuple(it for it in found.values() if it.body.first_false == first_false)
                for finding in agreeing:
                    _credit(history, finding.signer, fresh)
                if first_false is None:
                    history.acquittals.append(Acquittal(history.known[inquiry.tip], agreeing))
                _close_inquiry(history, inquiry, first_false)


def _count_needed_findings(history: History) -> int:
    """Two thirds of a whole panel, or a committee could drop all auditors but its own."""
    panel = len(history.assignment.auditors)
    # Before the ledger checked the auditors' word, a majority was enough.
    return compute_threshold(panel) if history.task_state.work_log else panel // 2 + 1


def _close_inquiry(history: History, inquiry: Inquiry, first_false: int | None) -> None:
    others = tuple(other for other in history.task_state.inquiries if other != inquiry)
    history.task_state = replace(history.task_state, inquiries=others)
    proven = inquiry.count if first_false is None else first_false
    history.replace_member(inquiry.member, replace(history.task_state.members[inquiry.member], proven=proven))
    if first_false is not None:
        history.remove_member(inquiry.member, "false_iteration", kept=first_false)
