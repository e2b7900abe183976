"""A sealed history as its readers hold it: every message of the latest run, found by ID or by miner."""

from collections import defaultdict
from collections.abc import Sequence

from chain.codec import ZERO_HASH
from chain.errors import Reason, require
from chain.task.assignment import Assignment, Committee
from chain.task.messages import Announcement, ItRes
from chain.task.roll import make_first_roll
from chain.task.slots import Seal, Slot


class Archive:
    def __init__(self, assignment: Assignment) -> None:
        self.assignment = assignment
        self.last: Seal | None = None
        self.roll = make_first_roll(assignment)
        self.messages: dict[bytes, ItRes] = {}
        self.entries: dict[bytes, list[Announcement]] = defaultdict(list)

    @property
    def next_number(self) -> int:
        return self.last.header.number + 1 if self.last else 0

    def add_slot(self, committees: Sequence[Committee], slot: Slot) -> None:
        check_next_slot(self.assignment.session, committees, self.last, slot)
        if slot.roll.run != self.roll.run:
            self.messages, self.entries = {}, defaultdict(list)
        else:
            self.messages.update((message.signed.id, message) for message in slot.body.messages)
            for entry in slot.summary.entries:
                self.entries[entry.miner].append(self.messages[entry.message].signed)
        self.last, self.roll = slot.summary.seal, slot.roll

    def list_kept(self, member: int) -> list[Announcement]:
        """A member's entries that stay in the tally."""
        miner = self.roll.members[member]
        return self.entries[miner.node][: miner.kept]


def check_next_slot(session: bytes, committees: Sequence[Committee], last: Seal | None, slot: Slot) -> None:
    require(
        slot.header.previous == (last.header.hash if last else ZERO_HASH), Reason.BAD_SLOT, "out of order"
    )
    slot.check(session, committees)
