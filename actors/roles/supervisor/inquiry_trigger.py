"""Asking for inquiries: on statistics, on unanswered spot checks, and on claims that end the task."""

from actors.core import wire
from actors.core.context import Context
from actors.roles.supervisor.anomaly_detectors import AnomalyDetectors
from actors.roles.supervisor.recorder import Recorder
from chain.task.history.events import AuditReport, InquiryCause, Suspicion
from chain.task.history.slots import Slot
from chain.task.spec.time_limits import scale_time_limits


class InquiryTrigger:
    """Decides when a supervisor asks for an inquiry into a miner, and tells the auditors of open ones."""

    def __init__(self, context: Context, recorder: Recorder) -> None:
        self._context, self._recorder = context, recorder
        self._detectors = AnomalyDetectors()
        self._awaited_ms: dict[bytes, int] = {}
        self._replays_ms: dict[tuple[int, int], int] = {}

    def take_slot(self, slot: Slot) -> None:
        entries = {entry.message for entry in slot.summary.entries}
        for message in slot.body.messages:
            if message.signed.id in entries:
                self._detectors.add(message)
        known = self._recorder.history.known
        for report in (event.body for event in slot.body.events):
            if isinstance(report, AuditReport) and report.precursor and report.message in known:
                self._detectors.add_backlog(known[report.message], report.backlog)
        for message_id, cause in self._detectors.find_suspects(slot.task_state.list_miners()):
            self.suspect(message_id, cause)
        self._raise_doubts()

    def _raise_doubts(self) -> None:
        for message_id in sorted(self._recorder.doubts):
            self.suspect(message_id, "tally")

    def suspect(self, message_id: bytes, cause: InquiryCause) -> None:
        history = self._recorder.history
        message = history.known.get(message_id)
        if message is None:
            return
        # An inquiry that is open already may stop short of this message. The suspicion then waits its turn.
        index, number = history.task_state.indices[message.signer], message.body.number
        if not any(it.member == index and number < it.count for it in history.task_state.inquiries):
            self._recorder.inbox.add_own_event(Suspicion(history.assignment.session, message_id, cause))

    def follow(self) -> None:
        context, history = self._context, self._recorder.history
        now_ms, params = context.now_ms, scale_time_limits(context.params, history.assignment.definition)
        self._awaited_ms = {it: self._awaited_ms.get(it, now_ms) for it in history.awaited_audits}
        overdue = {
            history.known[it].signer: it
            for it, ms in self._awaited_ms.items()
            if now_ms > ms + params.audit_timeout_ms
        }
        for message_id in overdue.values():
            self.suspect(message_id, "unanswered_audit")
        for claim in history.list_unproven_divergences():
            self.suspect(claim.id, "divergence")
        self._raise_doubts()
        self._watch_replays(params.audit_timeout_ms)
        self.call_auditors()

    def _watch_replays(self, timeout_ms: int) -> None:
        """With full assurance, have all auditors replay a miner whose own auditor gets no further."""
        history, now_ms = self._recorder.history, self._context.now_ms
        task_state = history.task_state
        places = [
            (index, task_state.count_replayed(index))
            for index in history.list_unreplayed()
            if all(inquiry.member != index for inquiry in task_state.inquiries)
        ]
        self._replays_ms = {place: self._replays_ms.get(place, now_ms) for place in places}
        for (index, _), since_ms in self._replays_ms.items():
            if now_ms > since_ms + timeout_ms and (head := history.find_track(index).head):
                self.suspect(head.id, "unanswered_audit")

    def call_auditors(self) -> None:
        history, context = self._recorder.history, self._context
        tips = tuple(inquiry.tip for inquiry in history.task_state.inquiries)
        if tips and history.last and context.throttle(("inquiry", tips), context.params.probe_ms):
            context.send(
                history.task_state.list_all_auditors(history.assignment),
                wire.OpenInquiries(history.assignment.session, history.last),
            )
