"""Fetching the messages from which a run starts after a rollback."""

from actors.core.context import Context
from actors.roles.participant.fetching import SlotFetcher
from chain.ledger.types.task_record import TaskRecord
from chain.task.history.archive import SlotArchive
from chain.task.history.messages import ItRes
from chain.task.history.slots import Slot
from chain.task.history.task_state import TaskState


class Inheritance:
    """Reads the history up to the slot that opened a run. A miner keeps no messages of earlier runs."""

    def __init__(self, context: Context, task: TaskRecord, task_state: TaskState) -> None:
        self._context, self._task, self._archive = context, task, SlotArchive(task.terms)
        is_rolled_back = task_state.work_log is not None and task_state.work_log.rollback is not None
        self._end = task_state.run_first_slot if is_rolled_back else 0
        self._slots = SlotFetcher(context, self._take, lambda: self._archive.next_number)

    @property
    def messages(self) -> list[ItRes] | None:
        """None until all are here."""
        return self._archive.inherited if self._archive.next_number >= self._end else None

    def act(self, task: TaskRecord) -> None:
        if self.messages is None:
            self._slots.ask(task, self._context.params.slot_interval_ms)

    def receive(self, task: TaskRecord, slot: Slot) -> None:
        if slot.header.number < self._end:
            self._task = task
            self._slots.receive(task, slot)

    def _take(self, slot: Slot) -> None:
        self._archive.add_slot(self._task.committees, slot)
