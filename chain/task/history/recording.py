"""One slot's step of the history, from top to bottom."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from chain.crypto.signed import Signed
from chain.errors import Invalid, Reason, require
from chain.task.history.events import (
    AuditReport,
    BallotStub,
    DoubleVote,
    Event,
    Finding,
    Resolution,
    StopRequest,
    Suspicion,
)
from chain.task.history.history import History
from chain.task.history.inquiries import process_audit_report, process_finding, process_suspicion
from chain.task.history.messages import ItRes
from chain.task.history.notarising import SlotOutline
from chain.task.history.resolutions import count_missed, process_double_vote, process_resolution
from chain.task.history.slots import MAX_SLOT_EVENTS, Seal, Slot, SlotBody, SlotHeader, SlotSummary
from chain.task.history.unchecked_work import list_passes
from chain.task.spec.assignment import Committee


@dataclass(frozen=True)
class SlotDraft:
    """A slot that is composed but not yet sealed, with the history that it would lead to."""

    history: History
    header: SlotHeader
    body: SlotBody

    def seal(self, beacon: bytes) -> Slot:
        summary = SlotSummary(Seal(self.header, beacon, self.history.task_state), tuple(self.history.entries))
        self.history.seal_slot(summary)
        return Slot(summary, self.body)


def add_event(history: History, committees: Sequence[Committee], event: Event) -> None:
    """Apply an event to the slot being filled. One that is refused leaves the history as it was."""
    require(not history.task_state.ending, Reason.HISTORY_CLOSED)
    require(event.body.session == history.assignment.session, Reason.WRONG_SESSION)
    event.check(history.network)
    match event.body:
        case AuditReport() as report:
            process_audit_report(history, event.signer, report)
        case Finding() as finding:
            process_finding(history, Signed(finding, event.signer, event.signature))
        case Suspicion() as suspicion:
            require(event.signer in committees[history.committee].members, Reason.NOT_A_MEMBER)
            process_suspicion(history, event.signer, suspicion)
        case Resolution() as resolution:
            process_resolution(history, committees, resolution)
        case DoubleVote() as proof:
            process_double_vote(history, committees, proof)
        case BallotStub() as stub:
            require(event.signer in committees[history.committee].members, Reason.NOT_A_MEMBER)
            _process_stub(history, event.signer, stub)
        case StopRequest():
            _process_stop(history, event.signer)


def _process_stub(history: History, supervisor: bytes, stub: BallotStub) -> None:
    is_for_messages = history.task_state.work_log and stub.slot == history.next_number and history.entries
    require(is_for_messages, Reason.NOT_ASKED)
    require(supervisor not in history.stubs, Reason.DUPLICATE)
    history.stubs[supervisor] = stub


def _process_stop(history: History, signer: bytes) -> None:
    budget, log = history.assignment.budget, history.task_state.work_log
    require(budget and signer == budget.client, Reason.NOT_THE_CLIENT)
    # Or a client could wait for the last iteration, and then have the work paid as if cut short.
    require(
        log
        and not log.halt
        and (log.is_void or not history.is_run_over() or not history.schedule.is_last_run),
        Reason.DUPLICATE,
    )
    history.task_state = history.task_state.with_work(halt="stopped")


def compose_slot(
    history: History, committees: Sequence[Committee], messages: Sequence[ItRes], events: Iterable[Event]
) -> SlotDraft:
    """Draft a slot of these checked messages, and of those among the events that the rules admit."""
    require(not history.task_state.ending, Reason.HISTORY_CLOSED)
    fork, admitted = history.fork(), list[Event]()
    for message in messages:
        fork.add_message(message.signed)
    is_waiting = fork.entries and history.is_waiting_for_auditors()
    require(not is_waiting, Reason.OVER_BUDGET, "too much work is unchecked")
    count_missed(fork)
    for event in events:
        if len(admitted) == MAX_SLOT_EVENTS:
            break
        with suppress(Invalid):
            add_event(fork, committees, event)
            admitted.append(event)
    body = SlotBody(tuple(messages), tuple(admitted))
    return SlotDraft(fork, fork.close_slot(body), body)


def draft_slot(history: History, committees: Sequence[Committee], body: SlotBody) -> SlotDraft:
    """Draft a slot from a body that someone else composed. Every message and event in it must be valid."""
    for message in body.messages:
        history.check_message(message)
    draft = compose_slot(history, committees, body.messages, body.events)
    require(len(draft.body.events) == len(body.events), Reason.BAD_SLOT, "an event breaks the rules")
    return draft


def outline_slot(history: History, draft: SlotDraft) -> SlotOutline:
    """What the notaries are shown of a draft that follows this history."""
    last, after = history.last, draft.history
    return SlotOutline(
        draft.header,
        after.task_state,
        tuple(after.entries),
        SlotSummary(last, history.last_entries) if last else None,
        # They work out the last slot's own from its beacon.
        tuple(check for check in history.unanswered if check.slot + 1 < history.next_number),
        list_passes(draft.body.events),
        tuple(after.acquittals),
    )


def follow_slot(history: History, committees: Sequence[Committee], slot: Slot) -> History:
    """Check a sealed slot by every rule, and return the history after it."""
    slot.check(history.assignment.session, committees)
    draft = draft_slot(history, committees, slot.body)
    require(draft.header == slot.header, Reason.BAD_SLOT, "it does not follow from the history before it")
    draft.seal(slot.summary.seal.beacon)
    return draft.history
