"""A sealed history as its readers hold it: every message of the latest run, found by ID or by miner."""

from collections import defaultdict
from collections.abc import Sequence

from chain.codec import ZERO_HASH
from chain.errors import Reason, require
from chain.task.history.messages import ItRes, SignedIteration
from chain.task.history.slots import Seal, Slot
from chain.task.history.task_state import TaskState, make_initial_task_state
from chain.task.spec.assignment import Assignment, Committee


class SlotArchive:
    """A reader's copy of a task's history, built by adding sealed slots in order.

    It checks their seals but not the rules behind them. It keeps the latest run's messages, and those that
    this run took over in a rollback.
    """

    def __init__(self, assignment: Assignment) -> None:
        self.assignment = assignment
        self.last: Seal | None = None
        self.task_state = make_initial_task_state(assignment)
        self.messages: dict[bytes, ItRes] = {}
        # Each miner's recorded iterations, in order.
        self.entries: dict[bytes, list[SignedIteration]] = defaultdict(list)
        self.inherited: list[ItRes] = []

    @property
    def next_number(self) -> int:
        return self.last.header.number + 1 if self.last else 0

    def add_slot(self, committees: Sequence[Committee], slot: Slot) -> None:
        check_next_slot(self.assignment.session, committees, self.last, slot)
        if slot.task_state.run != self.task_state.run:
            self.inherited = self._list_inherited(slot.task_state)
            self.messages, self.entries = {}, defaultdict(list)
        else:
            self.messages.update((message.signed.id, message) for message in slot.body.messages)
            for entry in slot.summary.entries:
                self.entries[entry.miner].append(self.messages[entry.message].signed)
        self.last, self.task_state = slot.summary.seal, slot.task_state

    def _list_inherited(self, opening: TaskState) -> list[ItRes]:
        rollback = opening.work_log.rollback if opening.work_log else None
        if rollback is None:
            return []
        kept = (
            self.entries[member.node][:count]
            for member, count in zip(opening.members, rollback.kept, strict=False)
        )
        return [*self.inherited, *(self.messages[message.id] for own in kept for message in own)]

    def list_kept(self, member: int) -> list[SignedIteration]:
        """A miner's entries that stay in the tally: all of them, unless it was removed."""
        miner = self.task_state.members[member]
        return self.entries[miner.node][: miner.kept]


def check_next_slot(session: bytes, committees: Sequence[Committee], last: Seal | None, slot: Slot) -> None:
    require(
        slot.header.previous == (last.header.hash if last else ZERO_HASH), Reason.BAD_SLOT, "out of order"
    )
    slot.check(session, committees)
