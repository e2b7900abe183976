"""The record that a client keeps of a finished task, and that `pouw audit` checks."""

from chain.codec import Record
from chain.ledger.types.genesis import Genesis
from chain.task.audit.conclusion import Conclusion
from chain.task.history.slots import Slot
from chain.task.spec.assignment import Assignment, Committee


class HistoryFile(Record, frozen=True):
    """All that is needed to replay a task, other than its data."""

    genesis: Genesis
    assignment: Assignment
    committees: tuple[Committee, ...]
    conclusion: Conclusion
    shuffle_seed: bytes
    slots: tuple[Slot, ...]
