"""A supervisor's part in one task."""

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.fetching import SlotFetcher
from actors.roles.participant.link import ChainLink
from actors.roles.participant.liveness import Liveness
from actors.roles.participant.role import Retention
from actors.roles.supervisor.auditor_watch import AuditorWatch
from actors.roles.supervisor.dkg_participant import DkgParticipant
from actors.roles.supervisor.evidence_poster import EvidencePoster
from actors.roles.supervisor.failure_detector import FailureDetector
from actors.roles.supervisor.inquiry_trigger import InquiryTrigger
from actors.roles.supervisor.notary import Notary
from actors.roles.supervisor.recorder import Recorder
from actors.roles.supervisor.stores import DataStore, SlotStore
from actors.roles.supervisor.tally_watch import TallyWatch
from chain.errors import Reason, require
from chain.ledger.rules.tasks.training import count_vacancies, list_offenders
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import MessageHistory, RecruitWorkerNode
from chain.task.history.slots import Slot
from chain.task.history.task_state import TaskState
from chain.task.spec.data import DataManifest
from chain.task.spec.selection import TicketRole

_POST_EVERY_SLOTS = 8


class SupervisorSession:
    """A supervisor's part in one task, which hands each message and each change on the chain to a duty.

    Recording starts once it has the training data and the task has a committee.
    """

    dkg_participant_class: type[DkgParticipant] = DkgParticipant
    data_store_class: type[DataStore] = DataStore
    recorder_class: type[Recorder] = Recorder

    def __init__(self, context: Context, link: ChainLink, task: TaskRecord, notary: Notary) -> None:
        self.context, self.link, self.task, self.id = context, link, task, task.terms.session
        self.dkg_participant = self.dkg_participant_class(context, link)
        self.data = self.data_store_class(context, link, task)
        self.slots = SlotStore(context, self.id)
        self.liveness = Liveness(context, link, task.terms)
        self.recorder: Recorder | None = None
        self._notary = notary
        self._evidence = EvidencePoster(link, task)
        self._retention = Retention(context, self.id)

    def _start_recording(self, manifest: DataManifest) -> None:
        context = self.context
        recorder = self.recorder = self.recorder_class(
            context, self.task, manifest, self.slots, self.dkg_participant, self._notary, self._take_slot
        )
        self.inquiry_trigger = InquiryTrigger(context, recorder)
        self._auditor_watch = AuditorWatch(context, recorder)
        self._tally_watch = None if self.task.is_standing else TallyWatch(recorder, self.slots)
        self.failure_detector = FailureDetector(context, recorder, self.liveness)
        self._fetcher = SlotFetcher(context, recorder.take_slot, lambda: recorder.history.next_number)

    def is_finished(self, view: wire.View) -> bool:
        if self.task.phase != "closed":
            return False
        if self.data.manifest is not None:
            self.recorder = None
            self.data.discard()
        has_result = self.task.outcome in ("evaluated", "diverged")
        return not has_result or self._retention.is_over(view.head.clock_ms)

    def follow(self, view: wire.View) -> None:
        task, recorder = self.task, self.recorder
        self.dkg_participant.follow(task)
        self.data.follow(task)
        self._evidence.follow(task)
        liveness_record = (
            recorder.history.task_state.find_liveness_record(self.context.node) if recorder else None
        )
        wants_in = liveness_record is not None and liveness_record.is_offline and not liveness_record.offence
        self.liveness.follow(task, view.head.clock_ms, wants_in)
        if recorder is None or task.phase != "training":
            return
        recorder.follow(task)
        self._post_history(recorder, view)
        if not task.is_standing and not recorder.history.task_state.ending:
            self.inquiry_trigger.follow()
            self._auditor_watch.follow(task)
            self.failure_detector.follow(task)
            self._recruit()

    def receive(self, sender: bytes, message: wire.InSession) -> None:
        task = self.task
        notaries = self._notary.find_notaries(task) if isinstance(message, wire.Countersignature) else None
        is_countersignature = notaries is not None and sender in notaries.members
        if not (task.is_party(sender) or is_countersignature or isinstance(message, wire.BlockRejected)):
            return
        self.liveness.receive(task, sender, message)
        match message:
            case wire.WantData():
                self.data.serve(sender)
            case wire.WantSlots(_, first):
                self.slots.serve(sender, first)
            case wire.Shard():
                self.data.take_shard(task, sender, message)
            case wire.Fragments(_, fragments) if sender == task.client:
                self.data.take_fragments(task, fragments)
            case wire.WantReceipt() if sender == task.client:
                if self.data.manifest is not None and self.data.has_weights:
                    self.context.send([sender], wire.Receipt(self.id))
            case wire.ResultReceived() if sender == task.client:
                self._retention.end()
            case _ if self.recorder:
                self._receive_while_recording(self.recorder, sender, message)

    def _receive_while_recording(self, recorder: Recorder, sender: bytes, message: wire.InSession) -> None:
        match message:
            case wire.ItResBatch(_, messages):
                recorder.inbox.add_messages(sender, messages)
            case wire.AboutSlot():
                recorder.receive(sender, message)
            case wire.Events(_, events):
                for event in events:
                    recorder.inbox.add_event(sender, event)
            case wire.SlotData(_, slot):
                self._receive_slot(recorder, slot)
            case wire.CastMotion(_, motion) if recorder.committee and motion.signer == sender:
                require(self.task.is_party(motion.body.node), Reason.NOT_A_MEMBER)
                recorder.motions.count(recorder.history, recorder.committee, motion)
            case wire.BlockRejected(_, message_id):
                self.inquiry_trigger.suspect(message_id, "rejected_block")
            case _:
                self.failure_detector.receive(self.task, sender, message)

    def _receive_slot(self, recorder: Recorder, slot: Slot) -> None:
        opens_run = slot.task_state.run_first_slot == slot.header.number + 1
        if self.task.is_standing and opens_run and slot.header.number > recorder.history.next_number:
            slot.check(self.id, self.task.committees)
            recorder.take_slot(slot)
        else:
            self._fetcher.receive(self.task, slot)

    def act(self) -> None:
        task, recorder, context = self.task, self.recorder, self.context
        if task.phase == "closed":
            return
        if recorder is None:
            if self.data.manifest is not None and self.data.has_weights and task.committees:
                self._start_recording(self.data.manifest)
                context.wake_at(context.now_ms)
            return
        if recorder.history.task_state.ending:
            return
        recorder.act()
        interval_ms, behind_ms = recorder.interval_ms, recorder.behind_since_ms
        is_behind = behind_ms is not None and context.has_reached(behind_ms + interval_ms // 2)
        is_quiet = not task.is_standing and context.now_ms > recorder.opened_ms + 5 * interval_ms
        if is_behind or is_quiet or (recorder.agreement is None and not task.is_standing):
            self._fetcher.ask(task, 2 * interval_ms)

    def _take_slot(self, slot: Slot, has_led: bool) -> None:
        self.liveness.progress_ms = self.context.now_ms
        if has_led:
            self.context.send(
                [m.node for m in slot.task_state.members if not m.offence],
                wire.SlotSealed(self.id, slot.summary),
            )
        if self.recorder and self._tally_watch:
            self._tally_watch.take_slot(slot)
            self._evidence.take_slot(self.recorder.history, slot)
            self.inquiry_trigger.take_slot(slot)
            self.inquiry_trigger.call_auditors()
        if slot.task_state.ending:
            self.link.has_news = True

    def _post_history(self, recorder: Recorder, view: wire.View) -> None:
        """Post the latest seal to the chain as MESSAGE_HISTORY, if that is due.

        The leader posts every few slots. Every supervisor posts what affects stakes, ends the task or is
        overdue, so that a leader cannot hold it back.
        """
        task, seal, params = self.task, recorder.history.last, self.context.params
        posted = task.history
        unposted = seal.header.number - (posted.header.number if posted else -1) if seal else 0
        if seal is None or unposted <= 0:
            return
        is_stale = (
            not task.is_standing and view.head.clock_ms > task.progress_ms + params.stall_timeout_ms // 8
        )
        has_news = has_removals(task, seal.task_state)
        is_leader = recorder.agreement is not None and recorder.agreement.leader == self.context.node
        # A graph's slots are far apart, and the standing task gives way only while they reach the chain.
        every = 1 if task.terms.definition.config.graph_model else _POST_EVERY_SLOTS
        is_due = seal.task_state.ending or is_stale or has_news or (is_leader and unposted >= every)
        if is_due and self.context.throttle(
            ("history", self.id, seal.task_state.ending, has_news), self.link.repost_ms
        ):
            self.link.post(MessageHistory(task.id, seal))

    def _recruit(self) -> None:
        task = self.task
        roles: tuple[TicketRole, ...] = ("supervisor", "miner")
        vacant = [role for role in roles if count_vacancies(self.context.params, task, role) > 0]
        if (
            vacant
            and task.draw is None
            and task.dkg_round is None
            and self.context.node in task.list_workers()
        ):
            self.link.post(
                RecruitWorkerNode(task.id, vacant[task.recruitments % len(vacant)], task.recruitments)
            )


def has_removals(task: TaskRecord, task_state: TaskState) -> bool:
    """Whether the history has removed or convicted anyone, and the chain has yet to hear of that."""
    posted, log = task.history.task_state if task.history else None, task_state.work_log
    dropped = {auditor.node for auditor in log.auditors if auditor.is_dropped} if log else set()
    is_unheard = set(list_offenders(task_state)).difference(list_offenders(posted) if posted else ())
    return not task.is_standing and bool(is_unheard or dropped.intersection(task.list_seated("verifier")))
