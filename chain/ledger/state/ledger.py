"""The ledger while a block is being applied to it."""

from collections.abc import Callable
from typing import Self, TypeVar

from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.state.tables import COINS, OPEN_TASKS, coin_key, read_head
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.records import Coin
from chain.ledger.types.task_record import TaskPhase, TaskRecord
from chain.ledger.types.transactions import OutPoint
from chain.storage import Overlay, ReadableStore

A = TypeVar("A")
R = TypeVar("R")


class Ledger:
    """Transactions see the parent's head, so what is valid in the mempool is valid in any next block."""

    def __init__(self, genesis: Genesis, parent: ReadableStore) -> None:
        self.genesis, self.network, self.params = genesis, genesis.hash, genesis.params
        self.state = Overlay(parent)
        self._block_writes = self.state.writes
        self.head = read_head(parent)
        self.height = self.head.tip.height + 1
        self.fee_atoms = 0
        self.tickets_bought = 0

    def apply_atomically(self, rule: Callable[[Self, A], R], argument: A) -> R:
        """Apply a rule that may refuse half-way. If it does, the ledger is as it was."""
        state, before = self.state, (self.head, self.fee_atoms, self.tickets_bought)
        self.state = scratch = Overlay(state)
        try:
            result = rule(self, argument)
        except Invalid:
            self.head, self.fee_atoms, self.tickets_bought = before
            raise
        finally:
            self.state = state
        state.writes.update(scratch.writes)
        return result

    def has_deleted(self, key: bytes) -> bool:
        """Whether an earlier transaction of this same block did."""
        return self._block_writes.get(key, b"") is None

    def load_task(self, task_id: bytes, *phases: TaskPhase) -> TaskRecord:
        task = OPEN_TASKS.get(self.state, task_id)
        if task is None:
            raise Invalid(Reason.UNKNOWN_TASK)
        require(not phases or task.phase in phases, Reason.WRONG_PHASE)
        return task

    def save_task(self, task: TaskRecord) -> None:
        OPEN_TASKS.put(self.state, task.id, task)

    def refund(self, owner: bytes, atoms: int, source: bytes) -> None:
        """Pay without a transaction. `source` is what ends with this payment, so it can be used only once."""
        if atoms:
            COINS.put(self.state, coin_key(owner, OutPoint(hash_of("refund", source), 0)), Coin(atoms))
