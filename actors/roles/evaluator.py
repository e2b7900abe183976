"""The evaluator: it tests each miner's model, commits to a conclusion, reveals it, and delivers the best."""

from collections.abc import Callable, Generator, Iterable
from typing import cast

from actors.core import wire
from actors.core.context import Context, RoleSetup
from actors.roles.escrow.custodian import Custodian
from actors.roles.escrow.withdrawal import Withdrawal
from actors.roles.participant.fetching import DataFetcher, SlotFetcher, compute_patience_ms
from actors.roles.participant.link import ChainLink
from actors.roles.participant.role import SESSION_PREFIX, Participant, Retention
from chain.codec import Record
from chain.errors import Invalid
from chain.ledger.rules.tasks.evaluation import compute_conclusion_digest
from chain.ledger.types.task_record import EvaluationRound, TaskRecord
from chain.ledger.types.transactions import CommitConclusion, RevealConclusion
from chain.storage import Table
from chain.task.audit.conclusion import Conclusion, conclude_in_pieces
from chain.task.history.archive import SlotArchive
from chain.task.spec.data import DataSplit, TrainingData
from chain.work import Model, Rows


class StoredConclusion(Record, frozen=True):
    """An evaluator's conclusion for one round of evaluation, with the best model if there is one.

    It is stored before it is committed to, so that a restarted evaluator can still reveal it.
    """

    round: int
    conclusion: Conclusion
    model: Model | None


class EvaluatorSession:
    """An evaluator's part in one task (the paper's "Finalisation").

    It fetches the history and the training data from the supervisors, and the test data from the custodians
    or the client. After concluding, it keeps the best model until the client has it or the retention time is
    over.
    """

    def __init__(self, context: Context, link: ChainLink, task: TaskRecord, custodian: Custodian) -> None:
        self.context, self.link, self.task, self.id = context, link, task, task.terms.session
        self._reports = Table(SESSION_PREFIX + self.id, StoredConclusion)
        self.report = self._reports.get(context.store, b"")
        self._archive = SlotArchive(task.terms)
        self._data = DataFetcher(context, task)
        self._slots = SlotFetcher(
            context,
            lambda slot: self._archive.add_slot(self.task.committees, slot),
            lambda: self._archive.next_number,
        )
        self._withdrawal = Withdrawal(context, custodian)
        self._test: Rows | None = None
        self._scoring: Generator[None, None, tuple[Conclusion, Model]] | None = None
        self._has_mismatch = False
        self._asked_ms: int | None = None
        self._retention = Retention(context, self.id)

    def is_finished(self, view: wire.View) -> bool:
        if self.task.phase != "closed":
            return False
        has_model = (
            self.report is not None and self.report.model is not None and self.task.outcome == "evaluated"
        )
        return not has_model or self._retention.is_over(view.head.clock_ms)

    def receive(self, sender: bytes, message: wire.InSession) -> None:
        task = self.task
        match message:
            case wire.SlotData(_, slot):
                self._slots.receive(task, slot)
            case wire.Shard():
                self._data.receive(task, sender, message)
            case wire.Fragments(_, fragments) if sender == task.client and self._test is None:
                self._take_test(lambda: fragments)
            case wire.EscrowShare() | wire.EscrowCiphertext() if self._test is None:
                self._withdrawal.receive(task, sender, message)
            case wire.WantModel() if (
                sender == task.client and task.conclusion and self.report and self.report.model
            ):
                self._deliver(self.report.round, self.report.model)
            case wire.ResultReceived() if sender == task.client:
                self._retention.end()

    def _take_test(self, read_fragments: Callable[[], tuple[bytes, ...] | None]) -> None:
        """The client has signed for whatever is read, so a fault in it is the client's."""
        try:
            if (fragments := read_fragments()) is not None:
                split = DataSplit(self.task.terms.definition, self.task.terms.seed)
                self._test = split.open_fragments(split.test, fragments)
        except Invalid:
            self._has_mismatch = True

    def _deliver(self, round_number: int, model: Model) -> None:
        """A client on a slow link asks several times, and the model is signed only once."""
        context, key = self.context, self.id + b"model %d" % round_number
        if not context.is_cached(key):
            context.cache_packet(key, wire.ModelDelivery(self.id, model))
        context.send_cached(self.task.client, key)

    def _find_own_round(self) -> EvaluationRound | None:
        evaluation = self.task.evaluation
        return evaluation if evaluation and self.context.node in evaluation.members else None

    def act(self) -> None:
        evaluation = self._find_own_round()
        if (
            evaluation is None
            or evaluation.is_revealing
            or (self.report and self.report.round == evaluation.round)
        ):
            return
        if found := self.evaluate():
            self.report = StoredConclusion(evaluation.round, *found)
            self._reports.put(self.context.store, b"", self.report)
            self._post(evaluation, self.report)

    def evaluate(self) -> tuple[Conclusion, Model | None] | None:
        """Ask for what is missing, and return the conclusion and the best model once they can be known.

        It returns None while the history or some data is still on its way.
        """
        context, task = self.context, self.task
        if task.history and task.history.task_state.ending == "diverged":
            return Conclusion("diverged"), None
        self._data.act(task)
        if not self._archive.task_state.ending:
            self._slots.ask(task, context.params.probe_ms)
        # Where all nodes are one owner's, the client's agent stays, and leaves nothing with custodians.
        may_be_in_escrow = bool(context.setup.gateway and task.custodians)
        if may_be_in_escrow and self._test is None and not self._has_mismatch:
            self._take_test(lambda: self._withdrawal.collect(task))
        if self._test is not None:
            if self._data.data and self._archive.task_state.ending:
                return self._go_on(self._data.data, self._test)
            return (Conclusion("history_withheld"), None) if self._is_out_of_time() else None
        if self._has_mismatch:
            return Conclusion("test_mismatch"), None
        needs_client = not may_be_in_escrow or self._withdrawal.is_failing(task)
        if needs_client and context.throttle(("test", self.id), compute_patience_ms(task)):
            context.send([task.client], wire.WantData(self.id))
        self._asked_ms = self._asked_ms or context.now_ms
        is_withheld = context.has_reached(self._asked_ms + context.params.step_timeout_ms)
        return (Conclusion("test_withheld"), None) if is_withheld else None

    def _is_out_of_time(self) -> bool:
        """Whether the round is about to close. An evaluator who is silent then is fined."""
        evaluation, view = self.task.evaluation, self.link.view
        margin_ms = self.context.params.step_timeout_ms // 2
        return bool(evaluation and view and view.head.clock_ms >= evaluation.deadline_ms - margin_ms)

    def _go_on(self, data: TrainingData, test: Rows) -> tuple[Conclusion, Model] | None:
        """Do a piece of the scoring. A large model takes minutes, in which other tasks have deadlines."""
        scoring, self._scoring = self._scoring or conclude_in_pieces(self._archive, data, test), None
        try:
            next(scoring)
        except StopIteration as end:
            return cast(tuple[Conclusion, Model], end.value)
        self._scoring = scoring
        self.context.wake_at(self.context.now_ms)
        return None

    def follow(self, view: wire.View) -> None:
        evaluation = self._find_own_round()
        if evaluation and self.report and self.report.round == evaluation.round:
            self._post(evaluation, self.report)

    def _post(self, evaluation: EvaluationRound, report: StoredConclusion) -> None:
        """Post the hash of the conclusion, or reveal the conclusion once the round has come to that.

        Hashes come first so that no evaluator can copy another's answer. The secret salt keeps others from
        guessing the conclusion behind a hash.
        """
        node, task_id = self.context.node, self.task.id
        salt = self.context.keys.derive_secret("conclusion", self.id, report.round)[:32]
        has_committed = node in dict(evaluation.digests)
        if not evaluation.is_revealing and not has_committed:
            digest = compute_conclusion_digest(node, task_id, report.conclusion, salt)
            self.link.post(CommitConclusion(task_id, report.round, digest))
        elif evaluation.is_revealing and has_committed and node not in dict(evaluation.conclusions):
            self.link.post(RevealConclusion(task_id, report.conclusion, salt))


class Evaluator(Participant[EvaluatorSession]):
    """The role that scores a finished task's models on the test data, and delivers the best."""

    ticket_role = "evaluator"
    session_class: type[EvaluatorSession] = EvaluatorSession

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.custodian = Custodian(self.context, self.link)

    def list_watched(self) -> Iterable[bytes]:
        return [*super().list_watched(), *self.custodian.list_tasks()]

    def receive(self, sender: bytes, message: wire.Message) -> None:
        if isinstance(
            message, wire.EscrowShare | wire.EscrowCiphertext | wire.WantShare | wire.WantCiphertext
        ):
            self.custodian.receive(sender, message)
        super().receive(sender, message)

    def follow(self, view: wire.View) -> None:
        super().follow(view)
        self.custodian.follow(view)

    def open_session(self, task: TaskRecord) -> EvaluatorSession | None:
        is_seated = any((seat.node, seat.role) == (self.context.node, "evaluator") for seat in task.seats)
        return self.session_class(self.context, self.link, task, self.custodian) if is_seated else None
