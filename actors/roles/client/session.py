"""The client's part in a running task: revealing its data, and collecting the history and the model."""

from statistics import fmean

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import Context
from actors.roles.client.hand_over import HandOver
from actors.roles.client.jobs import FRAGMENTS, MODELS, SLOTS, STOPPED_JOBS, TRAININGS, TrainingSummary
from actors.roles.participant.fetching import SlotFetcher, list_all_supervisors
from chain.errors import Reason, require
from chain.ledger.types.task_record import TaskRecord
from chain.task.audit.conclusion import hash_model
from chain.task.history.archive import check_next_slot
from chain.task.history.events import StopRequest
from chain.task.history.slots import Slot
from chain.task.spec.data import DataSplit

_MAX_MODEL_BACKOFF = 8


class ClientSession:
    """The agent's part in one task that has its workers.

    It checks and stores each slot, and then the model.
    """

    def __init__(self, context: Context, task: TaskRecord, job_key: bytes) -> None:
        self.context, self.task, self.id, self._job_key = context, task, task.terms.session, job_key
        self.training = TRAININGS.get(context.store, self.id) or TrainingSummary()
        last = SLOTS.get(context.store, self._name(self.training.slots - 1)) if self.training.slots else None
        self._last = last.summary.seal if last else None
        self._slots = SlotFetcher(context, self._take_slot, lambda: self.training.slots)
        self._has_model = context.store.get(MODELS.prefix + self.id) is not None
        self._model_requests = 0
        self._hand_over = HandOver(context, job_key, lambda: self.pick_fragments(is_test=True))

    def _name(self, number: int) -> bytes:
        return self.id + number.to_bytes(8, "big")

    @property
    def has_history(self) -> bool:
        return self._last is not None and bool(self._last.task_state.ending)

    @property
    def is_complete(self) -> bool:
        task = self.task
        has_result = (self.has_history and self._has_model) if task.outcome == "evaluated" else True
        return task.phase == "closed" and has_result and (task.outcome != "diverged" or self.has_history)

    def is_finished(self, view: wire.View) -> bool:
        if self.is_complete:
            self.context.send(
                [*list_all_supervisors(self.task), *self.task.agreeing], wire.ResultReceived(self.id)
            )
        return self.is_complete

    def follow(self, view: wire.View) -> None:
        """Pass on the owner's wish to stop. The role itself pays and revokes, before there is a session."""
        context = self.context
        is_wanted = self.task.phase == "training" and STOPPED_JOBS.get(context.store, self._job_key)
        if is_wanted and context.throttle(("stop", self.id), context.params.probe_ms):
            request = context.sign(StopRequest(self.id))
            context.send(list_all_supervisors(self.task), wire.Events(self.id, (request,)))

    def receive(self, sender: bytes, message: wire.InSession) -> None:
        conclusion = self.task.conclusion
        match message:
            case wire.WantData():
                self.reveal(sender)
            case wire.WantCiphertext():
                self._hand_over.serve_ciphertext(self.task, sender)
            case wire.Receipt():
                self._hand_over.take_receipt(self.task, sender)
            case wire.SlotData(_, slot):
                self._slots.receive(self.task, slot)
            case wire.ModelDelivery(_, model) if conclusion and not self._has_model:
                require(hash_model(model) == conclusion.model_hash, Reason.WRONG_DIGEST)
                MODELS.put(self.context.store, self.id, model)
                self._has_model = True

    def reveal(self, asker: bytes) -> None:
        """Send the training part to a supervisor, or the test part to an evaluator, and nothing to others.

        Evaluators are drawn only once the history has ended, so no miner can train on the test part (the
        paper's "Data preparation").
        """
        task, context = self.task, self.context
        is_evaluator = task.evaluation is not None and asker in task.evaluation.members
        if not is_evaluator and asker not in task.list_seated("supervisor"):
            return
        key = self.id + (b"test" if is_evaluator else b"training")
        if not context.is_cached(key):
            context.cache_packet(key, wire.Fragments(self.id, self.pick_fragments(is_evaluator)))
        context.send_cached(asker, key)

    def pick_fragments(self, is_test: bool) -> tuple[bytes, ...]:
        split = DataSplit(self.task.terms.definition, self.task.terms.seed)
        fragments = FRAGMENTS.get(self.context.store, self._job_key) or ()
        return tuple(fragments[index] for index in (split.test if is_test else split.training) if fragments)

    def _take_slot(self, slot: Slot) -> None:
        check_next_slot(self.id, self.task.committees, self._last, slot)
        training = replace(self.training, slots=slot.header.number + 1, task_state=slot.task_state)
        if bodies := [message.signed.body for message in slot.body.messages]:
            training = replace(
                training, loss=fmean(it.loss for it in bodies), accuracy=fmean(it.accuracy for it in bodies)
            )
        self._last, self.training = slot.summary.seal, training
        SLOTS.put(self.context.store, self._name(slot.header.number), slot)
        TRAININGS.put(self.context.store, self.id, training)

    def act(self) -> None:
        task, context = self.task, self.context
        if task.committees and not self.has_history:
            self._slots.ask(task, 2 * context.params.slot_interval_ms)
        if context.setup.gateway:
            self._hand_over.act(task)
        if task.outcome == "evaluated" and not self._has_model:
            self._ask_for_model()

    def _ask_for_model(self) -> None:
        """Each evaluator in turn, since one may have gone, and then more slowly, since the link may be slow.

        All offer the same bytes, so the model crosses to this site once.
        """
        task, context = self.task, self.context
        backoff = min(1 + self._model_requests // len(task.agreeing), _MAX_MODEL_BACKOFF)
        if turn := context.throttle(("model", self.id), backoff * context.params.probe_ms // 2):
            self._model_requests = turn
            context.send([task.agreeing[turn % len(task.agreeing)]], wire.WantModel(self.id))
