"""Transactions that are valid on top of the tip, bounded, and chosen by fee when they do not all fit."""

from collections.abc import Iterable
from functools import partial
from math import inf
from typing import NamedTuple

from actors.roles.replica.relay import check_relay_policy
from chain.codec import encode
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.upgrade import activate_rules
from chain.ledger.state.ledger import Ledger, Rulebook
from chain.ledger.transition import apply_transaction
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.records import Reward
from chain.ledger.types.transactions import PayForTask, Transaction
from chain.params import Params
from chain.storage import ReadableStore

CAPACITY_BLOCKS = 8
# A child pays for cheap ancestors, but a long chain of them must not make each choice slow.
_MAX_FAMILY = 25


class MempoolEntry(NamedTuple):
    """A waiting transaction, with its size in bytes and its claim to a place in a block."""

    transaction: Transaction
    size: int
    # Atoms of fee for each byte. A duty's is infinite.
    priority: float


def _is_duty(transaction: Transaction) -> bool:
    """Whether a transaction goes first without a fee.

    That is safe for those without inputs, since the rules bound their number. The exception is posting a task
    again, which a client could do for ever.
    """
    return not transaction.body.inputs and not isinstance(transaction.body.payload, PayForTask)


def _apply_foreign(size: int, ledger: Ledger, transaction: Transaction) -> int:
    fee_atoms = apply_transaction(ledger, transaction)
    check_relay_policy(transaction, size, fee_atoms)
    return fee_atoms


def count_room_bytes(params: Params) -> int:
    """The rest of a block is for its header, coinbase and work proof, which grows with a task's miners."""
    least_bytes = 2_048 + 64 * params.verifiers + 1_024 * (params.commitment_iterations + 1)
    return params.max_block_bytes - max(least_bytes, params.max_block_bytes // 10)


class Mempool:
    """The transactions that wait for a block.

    Each is applied to a scratch ledger as it arrives, so of two that conflict the first stays.
    """

    def __init__(self, rulebook: Rulebook, genesis: Genesis, tip_state: ReadableStore) -> None:
        self._rulebook, self._genesis, self._tip_state = rulebook, genesis, tip_state
        self._block_bytes = count_room_bytes(rulebook.current.amend_params(genesis.params))
        self.entries: dict[bytes, MempoolEntry] = {}
        self.refill([])

    def refill(self, transactions: Iterable[Transaction]) -> None:
        """Start again on the present tip, with those of these transactions that are still valid."""
        transactions = list(transactions)
        self._ledger = self._open_ledger()
        self.entries, self.size_bytes = {}, 0
        for transaction in transactions:
            try:
                self._admit(transaction)
            except Invalid:
                continue

    def _open_ledger(self) -> Ledger:
        """The next block is mined under the current rules, so if the chain has older ones it will upgrade."""
        ledger = Ledger(self._rulebook, self._genesis, self._tip_state)
        if ledger.rules is not self._rulebook.current:
            activate_rules(ledger, self._rulebook.current)
        return ledger

    def list_transactions(self) -> list[Transaction]:
        return [entry.transaction for entry in self.entries.values()]

    def add(self, transaction: Transaction, is_foreign: bool = False) -> None:
        self._admit(transaction, is_foreign)
        capacity = CAPACITY_BLOCKS * self._block_bytes
        if self.size_bytes > capacity:
            # Make room for many at once, since whatever spent from an evicted transaction must be found too.
            self.refill(self._take_best(capacity * 3 // 4))
            require(transaction.id in self.entries, Reason.FEE_TOO_LOW, "the mempool is full")

    def _admit(self, transaction: Transaction, is_foreign: bool = False) -> None:
        require(transaction.id not in self.entries, Reason.DUPLICATE)
        size = len(encode(transaction))
        require(size <= self._block_bytes, Reason.TOO_LARGE, "the transaction")
        rule = partial(_apply_foreign, size) if is_foreign and transaction.body.inputs else apply_transaction
        fee_atoms = self._ledger.apply_atomically(rule, transaction)
        priority = inf if _is_duty(transaction) else fee_atoms / size
        self.entries[transaction.id] = MempoolEntry(transaction, size, priority)
        self.size_bytes += size

    def _take_best(self, budget_bytes: int) -> list[Transaction]:
        """The best entries that fit. They keep their order of arrival, so each follows what it spends."""
        chosen: set[bytes] = set()
        for entry in sorted(self.entries.values(), key=lambda entry: -entry.priority):
            family = self._gather_family(entry, chosen, budget_bytes)
            chosen.update(family)
            budget_bytes -= sum(family.values())
        return [entry.transaction for key, entry in self.entries.items() if key in chosen]

    def _gather_family(self, entry: MempoolEntry, chosen: set[bytes], budget_bytes: int) -> dict[bytes, int]:
        """The sizes of an entry and of its ancestors not yet chosen. Nothing, unless they all fit."""
        family: dict[bytes, int] = {}
        wanted = [entry.transaction.id]
        while wanted:
            key = wanted.pop()
            if key in self.entries and key not in chosen and key not in family:
                transaction, family[key], _ = self.entries[key]
                budget_bytes -= family[key]
                if budget_bytes < 0 or len(family) > _MAX_FAMILY:
                    return {}
                wanted += [outpoint.transaction for outpoint in transaction.body.inputs]
        return family

    def fill_block(self, reserved_bytes: int = 0) -> tuple[tuple[Transaction, ...], Reward]:
        """The transactions for the next block, and the reward that they come to."""
        room_bytes = self._block_bytes - reserved_bytes
        if self.size_bytes <= room_bytes:
            return tuple(self.list_transactions()), self._ledger.rules.compute_reward(self._ledger)
        ledger, chosen = self._open_ledger(), []
        for transaction in self._take_best(room_bytes):
            try:
                ledger.apply_atomically(apply_transaction, transaction)
            except Invalid:
                continue  # It depends on one that was left out, as a revocation does on its task.
            chosen.append(transaction)
        return tuple(chosen), ledger.rules.compute_reward(ledger)
