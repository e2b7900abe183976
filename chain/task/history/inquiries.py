"""From spot checks and suspicions to inquiries, and from the auditors' findings to a verdict.

In an inquiry all of a task's auditors replay one miner's run. One auditor's report or a statistic may be
wrong, so either only opens an inquiry. It takes a majority of the auditors to convict.
"""

from msgspec.structs import replace

from chain.errors import Invalid, Reason, require
from chain.task.history.events import AuditReport, Finding, InquiryCause, Suspicion
from chain.task.history.history import History
from chain.task.history.messages import compute_nonce
from chain.task.history.task_state import Inquiry


def process_audit_report(history: History, auditor: bytes, report: AuditReport) -> None:
    require(history.awaited_audits.get(report.message) == auditor, Reason.NOT_ASKED)
    message = history.known[report.message]
    is_consistent = report.precursor is None or compute_nonce(report.precursor) == message.body.nonce
    require(is_consistent, Reason.WRONG_PRECURSOR)
    index = history.task_state.indices[message.signer]
    if report.precursor is None:
        _open_inquiry(history, index, "failed_audit")
    del history.awaited_audits[report.message]
    history.task_state = replace(history.task_state, audits=history.task_state.audits + 1)


def process_suspicion(history: History, supervisor: bytes, suspicion: Suspicion) -> None:
    message = history.known.get(suspicion.message)
    if message is None:
        raise Invalid(Reason.UNKNOWN_MESSAGE)
    index = history.task_state.indices[message.signer]
    is_unproven = (
        history.task_state.members[index].proven <= message.body.number < _count_in_tally(history, index)
    )
    require(is_unproven, Reason.DUPLICATE)
    if suspicion.cause in ("unanswered_audit", "divergence"):
        is_unanswered = suspicion.cause == "unanswered_audit" and message.id in history.awaited_audits
        require(is_unanswered or message.body.divergence, Reason.NOT_ASKED)
        _open_inquiry(history, index, suspicion.cause)
        return
    # Anyone can say that a block was rejected, so that must not use up what the anomaly detectors may ask
    # for.
    budget = (supervisor, index, suspicion.cause == "rejected_block")
    require(history.suspicions[budget] < history.params.suspicions_per_supervisor, Reason.OVER_BUDGET)
    _open_inquiry(history, index, suspicion.cause)
    history.suspicions[budget] += 1


def _count_in_tally(history: History, index: int) -> int:
    kept = history.task_state.members[index].kept
    return history.find_track(index).count if kept is None else kept


def _open_inquiry(history: History, index: int, cause: InquiryCause) -> None:
    require(history.assignment.auditors, Reason.NOT_ASKED, "the task has no auditors")
    require(all(inquiry.member != index for inquiry in history.task_state.inquiries), Reason.INQUIRY_OPEN)
    track = history.find_track(index)
    if track.head is not None:
        inquiry = Inquiry(index, track.count, track.head.id, cause)
        history.task_state = replace(history.task_state, inquiries=(*history.task_state.inquiries, inquiry))


def process_finding(history: History, auditor: bytes, finding: Finding) -> None:
    """Count an auditor's finding, and close the inquiry once a majority has found the same."""
    auditors = history.assignment.auditors
    inquiry = next((inquiry for inquiry in history.task_state.inquiries if inquiry.tip == finding.tip), None)
    if inquiry is None or auditor not in auditors:
        raise Invalid(Reason.NOT_ASKED)
    require((finding.tip, auditor) not in history.findings, Reason.DUPLICATE)
    if finding.first_false is None:
        nonce = history.known[finding.tip].body.nonce
        require(finding.precursor and compute_nonce(finding.precursor) == nonce, Reason.WRONG_PRECURSOR)
    history.findings[finding.tip, auditor] = finding.first_false
    votes = [verdict for (tip, _), verdict in history.findings.items() if tip == finding.tip]
    if 2 * votes.count(finding.first_false) > len(auditors):
        _close_inquiry(history, inquiry, finding.first_false)


def _close_inquiry(history: History, inquiry: Inquiry, first_false: int | None) -> None:
    others = tuple(other for other in history.task_state.inquiries if other != inquiry)
    history.task_state = replace(history.task_state, inquiries=others)
    proven = inquiry.count if first_false is None else first_false
    history.replace_member(inquiry.member, replace(history.task_state.members[inquiry.member], proven=proven))
    if first_false is not None:
        history.remove_member(inquiry.member, "false_iteration", kept=first_false)
