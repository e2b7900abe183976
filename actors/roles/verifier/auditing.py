"""A verifier's part in a task that has it as an auditor."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.fetching import DataFetcher, SlotFetcher, list_all_supervisors
from actors.roles.participant.link import ChainLink
from actors.roles.participant.weights import fetch_weights
from actors.roles.verifier.accuser import Accuser
from chain.errors import Invalid, Reason, require
from chain.ledger.types.task_record import TaskRecord
from chain.task.audit.evidence import Evidence, measure_backlog
from chain.task.audit.replay import FALSE_VALIDATION, TrainingRun, open_archived_run
from chain.task.history.archive import SlotArchive
from chain.task.history.events import AuditReport, EventBody, Finding
from chain.task.history.history import History
from chain.task.history.messages import SignedIteration
from chain.task.history.recording import follow_slot
from chain.task.history.slots import Seal, Slot, SlotEntry
from chain.task.history.spot_checks import find_replayer, pick_audits
from chain.task.history.task_state import Inquiry
from chain.task.spec.data import TrainingData
from chain.task.spec.schedule import BatchSchedule
from chain.work import MinerState

logger = logging.getLogger(__name__)

# A long replay is done in pieces, so that blocks are verified in between.
_PARAMETER_ITERATIONS_PER_STEP = 4_000_000

Replayer = Callable[[TaskRecord, Evidence], bytes]


@dataclass
class ReplayProgress:
    """How far one miner's run has been replayed. A later inquiry goes on from here."""

    state: MinerState
    # One for each iteration that has proved true.
    precursors: list[bytes] = field(default_factory=list)
    is_false: bool = False

    @property
    def count(self) -> int:
        return len(self.precursors)

    def make_finding(self, session: bytes, tip: bytes, count: int) -> Finding:
        """For the first `count` iterations, of which `tip` is the last."""
        if self.count < count:
            return Finding(session, tip, self.count, None)
        return Finding(session, tip, None, self.precursors[count - 1])


class AuditSession:
    """An auditor's part in one task: it reports on audits and inquiries to the supervisors.

    For an audit the miner sends the evidence. The data and the history are fetched only once an inquiry
    opens, or from the start with full assurance.
    """

    def __init__(self, context: Context, link: ChainLink, task: TaskRecord, replay: Replayer) -> None:
        self.context, self.task, self.id, self._replay = context, task, task.terms.session, replay
        self._seal: Seal | None = None
        self._archive = SlotArchive(task.terms)
        self._history: History | None = None
        self._data = DataFetcher(context, task)
        self._slots = SlotFetcher(
            context,
            self._take_slot,
            lambda: self._archive.next_number,
        )
        self._accuser = Accuser(context, link, self.id)
        self._has_weights = False
        self._run: TrainingRun | None = None
        self._progress: dict[int, ReplayProgress] = {}

    def is_finished(self, view: wire.View) -> bool:
        return self.task.phase == "closed"

    def follow(self, view: wire.View) -> None:
        self._accuser.follow(self.task)

    def _take_slot(self, slot: Slot) -> None:
        """Judge each slot by the history's rules before believing it.

        A captured committee could otherwise seal other rosters, by which an honest miner's replay fails.
        """
        context, data = self.context, self._data.data
        if data is None:
            raise Invalid(Reason.NOT_ASKED, "the data has yet to arrive")
        history = self._history or History(
            context.network, context.params, self.task.terms, data.manifest, None
        )
        self._history = follow_slot(history, self.task.committees, slot)
        self._archive.add_slot(self.task.committees, slot)
        self._accuser.take_slot(self._archive, slot)

    def receive(self, sender: bytes, message: wire.InSession) -> None:
        match message:
            case wire.AuditEvidence(_, evidence) if sender == evidence.message.signer:
                self._audit(evidence)
            case wire.OpenInquiries(_, seal) if (
                self._seal is None or seal.header.number > self._seal.header.number
            ):
                seal.check(self.id, self.task.committees)
                self._seal = seal
            case wire.SlotData(_, slot):
                self._slots.receive(self.task, slot)
            case wire.Shard():
                self._data.receive(self.task, sender, message)

    def _audit(self, evidence: Evidence) -> None:
        assignment, message = self.task.terms, evidence.message
        evidence.slot.check(self.id, self.task.committees)
        picks = pick_audits(
            self.context.params, assignment, BatchSchedule(assignment, message.body.run), evidence.slot
        )
        # Only what the beacon picked for this auditor, or a miner could keep it busy with replays.
        require(picks.get(SlotEntry.of(message)) == self.context.node, Reason.NOT_ASKED)
        require(self._has_weights, Reason.NOT_ASKED, "the weights have yet to arrive")
        is_new = self.context.throttle(("audit", message.id), self.context.params.audit_timeout_ms)
        require(is_new, Reason.DUPLICATE)
        try:
            precursor = self._replay(self.task, evidence)
        except Invalid as error:
            # A damaged weight is this machine's fault, and no evidence against the miner.
            if error.reason is Reason.WRONG_WEIGHT:
                raise
            miner = message.signer.hex()[:12]
            logger.warning("iteration %d of %s failed its audit: %s", message.body.number, miner, error)
            self._report(AuditReport(self.id, message.id, None))
        else:
            self._report(AuditReport(self.id, message.id, precursor, measure_backlog(assignment, evidence)))

    def _report(self, event: EventBody) -> None:
        self.context.send(list_all_supervisors(self.task), wire.Events(self.id, (self.context.sign(event),)))

    def act(self) -> None:
        archive, seal = self._archive, self._seal
        if not self._has_weights and self.task.phase in ("keying", "training"):
            self._has_weights = fetch_weights(self.context, self.task, list_all_supervisors(self.task))
        is_following = self.task.terms.definition.assurance == "full"
        if self.task.phase != "training" or (seal is None and not is_following):
            return
        is_behind = seal is not None and archive.next_number <= seal.header.number
        if is_behind or is_following or archive.task_state.inquiries:
            self._data.act(self.task)
            self._slots.ask(self.task, self.context.params.slot_interval_ms // (2 if is_following else 1))
        if self._data.data is None or is_behind:
            return
        for inquiry in archive.task_state.inquiries:
            self._inquire(self._data.data, inquiry)
        for member in range(len(archive.task_state.members)) if is_following else ():
            self._keep_up(self._data.data, member)

    def _inquire(self, data: TrainingData, inquiry: Inquiry) -> None:
        """Replay the next piece of a miner's run, or report the finding once there is one."""
        progress = self._replay_up_to(data, inquiry.member, inquiry.count)
        if progress and self.context.throttle(("finding", inquiry.tip), self.context.params.probe_ms):
            self._report(progress.make_finding(self.id, inquiry.tip, inquiry.count))

    def _keep_up(self, data: TrainingData, member: int) -> None:
        """With full assurance, replay this auditor's own miner as its slots come, and say how far it is."""
        context, task_state = self.context, self._archive.task_state
        log, kept = task_state.work_log, self._archive.list_kept(member)
        is_own = find_replayer(self.task.terms, task_state, member) == context.node
        if not log or not is_own or any(inquiry.member == member for inquiry in task_state.inquiries):
            return
        reported = task_state.count_replayed(member)
        if reported >= len(kept):
            return
        is_done = self._replay_up_to(data, member, len(kept)) is not None
        progress = self._progress[member]
        count = min(progress.count + progress.is_false, len(kept))
        pace = ("replayed", self.id, member, count if is_done else None)
        if count > reported and context.throttle(pace, context.params.probe_ms):
            self._report(progress.make_finding(self.id, kept[count - 1].id, count))

    def _replay_up_to(self, data: TrainingData, member: int, count: int) -> ReplayProgress | None:
        """Replay the next piece of a miner's run. It returns None until it reaches `count` or a false one.

        The miner supplies nothing: its every state follows from the history and the data.
        """
        archive = self._archive
        if self._run is None or self._run.number != archive.task_state.run:
            self._run, self._progress = open_archived_run(archive, data), {}
        if member not in self._progress:
            self._progress[member] = ReplayProgress(self._run.engine.initial_state())
        progress = self._progress[member]
        if progress.count >= count or progress.is_false:
            return progress
        config = self._run.definition.config
        piece = (
            1
            if config.graph_model
            else min(max(_PARAMETER_ITERATIONS_PER_STEP // config.parameter_count, 1), 32)
        )
        entries = archive.entries[archive.task_state.members[member].node]
        for message in entries[progress.count : min(count, progress.count + piece)]:
            if not progress.is_false:
                self._advance(self._run, data, message, progress)
        self.context.wake_at(self.context.now_ms)
        return None

    def _advance(
        self, run: TrainingRun, data: TrainingData, message: SignedIteration, progress: ReplayProgress
    ) -> None:
        archive = self._archive
        try:
            progress.precursors.append(
                run.replay_on_data(progress.state, archive.task_state, message, data, archive.messages)
            )
        except Invalid as error:
            # A damaged weight is this machine's fault, and no evidence against the miner.
            if error.reason is Reason.WRONG_WEIGHT:
                raise
            logger.warning(
                "iteration %d of %s is false: %s", progress.count, message.signer.hex()[:12], error
            )
            progress.is_false = True
            self._accuser.accuse(self.task, message, is_only_validation=error.detail == FALSE_VALIDATION)
