"""A verifier's part in a task that has it as an auditor."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.fetching import DataFetcher, SlotFetcher, list_all_supervisors
from actors.roles.participant.weights import fetch_weights
from chain.errors import Invalid, Reason, require
from chain.ledger.types.task_record import TaskRecord
from chain.task.audit.evidence import Evidence, measure_backlog
from chain.task.audit.replay import TrainingRun
from chain.task.history.archive import SlotArchive
from chain.task.history.events import AuditReport, EventBody, Finding
from chain.task.history.slots import Seal, SlotEntry
from chain.task.history.spot_checks import pick_audits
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
    count: int = 0
    precursor: bytes | None = None
    is_false: bool = False


class AuditSession:
    """An auditor's part in one task: it reports on audits and inquiries to the supervisors.

    For an audit the miner sends the evidence. The data and the history are fetched only once an inquiry
    opens.
    """

    def __init__(self, context: Context, task: TaskRecord, replay: Replayer) -> None:
        self.context, self.task, self.id, self._replay = context, task, task.terms.session, replay
        self._seal: Seal | None = None
        self._archive = SlotArchive(task.terms)
        self._data = DataFetcher(context, task)
        self._slots = SlotFetcher(
            context,
            lambda slot: self._archive.add_slot(self.task.committees, slot),
            lambda: self._archive.next_number,
        )
        self._has_weights = False
        self._run: TrainingRun | None = None
        self._progress: dict[int, ReplayProgress] = {}

    def is_finished(self, view: wire.View) -> bool:
        return self.task.phase == "closed"

    def follow(self, view: wire.View) -> None:
        """An auditor has no duties on the chain."""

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
        if seal is None or self.task.phase != "training":
            return
        is_behind = archive.next_number <= seal.header.number
        if is_behind or archive.task_state.inquiries:
            self._data.act(self.task)
            self._slots.ask(self.task, 2 * self.context.params.slot_interval_ms)
        if self._data.data is not None and not is_behind:
            for inquiry in archive.task_state.inquiries:
                self._inquire(self._data.data, inquiry)

    def _inquire(self, data: TrainingData, inquiry: Inquiry) -> None:
        """Replay the next piece of a miner's run, or report the finding once there is one.

        The miner supplies nothing: its every state follows from the history and the data.
        """
        context, task_state = self.context, self._archive.task_state
        if self._run is None or self._run.number != task_state.run:
            self._run, self._progress = (
                TrainingRun(self.task.terms, data.manifest.scaling, task_state.run, None, data.read_weight),
                {},
            )
        if inquiry.member not in self._progress:
            self._progress[inquiry.member] = ReplayProgress(self._run.engine.initial_state())
        progress = self._progress[inquiry.member]
        if progress.count < inquiry.count and not progress.is_false:
            self._advance(self._run, data, inquiry, progress)
            context.wake_at(context.now_ms)
        elif context.throttle(("finding", inquiry.tip), context.params.probe_ms):
            first_false, precursor = (
                (progress.count, None) if progress.is_false else (None, progress.precursor)
            )
            self._report(Finding(self.id, inquiry.tip, first_false, precursor))

    def _advance(
        self, run: TrainingRun, data: TrainingData, inquiry: Inquiry, progress: ReplayProgress
    ) -> None:
        archive = self._archive
        piece = min(max(_PARAMETER_ITERATIONS_PER_STEP // run.definition.config.parameter_count, 1), 32)
        piece = 1 if run.definition.config.graph_model else piece
        entries = archive.entries[archive.task_state.members[inquiry.member].node]
        for message in entries[progress.count : min(inquiry.count, progress.count + piece)]:
            try:
                progress.precursor = run.replay_on_data(
                    progress.state, archive.task_state, message, data, archive.messages
                )
            except Invalid as error:
                logger.warning(
                    "iteration %d of %s is false: %s", progress.count, message.signer.hex()[:12], error
                )
                progress.is_false = True
                return
            progress.count += 1
