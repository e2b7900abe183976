"""Transactions that are valid on top of the tip, bounded, and ordered by fee when they do not all fit."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from chain.codec import encode
from chain.errors import Invalid, Reason, require
from chain.ledger.coinbase import Reward, compute_reward
from chain.ledger.genesis import Genesis
from chain.ledger.ledger import Ledger
from chain.ledger.state import Source
from chain.ledger.transactions import Transaction
from chain.ledger.transition import apply_transaction

CAPACITY_BLOCKS = 16


@dataclass(frozen=True)
class Entry:
    transaction: Transaction
    size: int
    fee_atoms: int

    @property
    def priority(self) -> float:
        """Duties go first. The rules bound their number, and the chain depends on them."""
        return self.fee_atoms / self.size if self.transaction.body.inputs else inf


class Mempool:
    def __init__(self, genesis: Genesis, tip_state: Source) -> None:
        self._genesis, self._tip_state = genesis, tip_state
        # The rest of a block is left for its header, work proof and coinbase.
        self._block_bytes = genesis.params.max_block_bytes * 9 // 10
        self.entries: dict[bytes, Entry] = {}
        self.refill([])

    def refill(self, transactions: Iterable[Transaction]) -> None:
        """Start again on the present tip, with those of these transactions that are still valid."""
        transactions = list(transactions)
        self._ledger = Ledger(self._genesis, self._tip_state)
        self.entries, self._bytes = {}, 0
        for transaction in transactions:
            with suppress(Invalid):
                self._admit(transaction)

    def list_transactions(self) -> list[Transaction]:
        return [entry.transaction for entry in self.entries.values()]

    def add(self, transaction: Transaction) -> None:
        self._admit(transaction)
        capacity = CAPACITY_BLOCKS * self._block_bytes
        if self._bytes > capacity:
            # Make room for many at once, since whatever spent from an evicted transaction must be found too.
            kept = {entry.transaction.id for entry in self._take_best(capacity * 3 // 4)}
            self.refill(other for other in self.list_transactions() if other.id in kept)
            require(transaction.id in self.entries, Reason.FEE_TOO_LOW, "the mempool is full")

    def _admit(self, transaction: Transaction) -> None:
        require(transaction.id not in self.entries, Reason.DUPLICATE)
        size = len(encode(transaction))
        require(size <= self._block_bytes, Reason.TOO_LARGE, "the transaction")
        self.entries[transaction.id] = Entry(transaction, size, _try(self._ledger, transaction))
        self._bytes += size

    def _take_best(self, budget_bytes: int) -> list[Entry]:
        best = []
        for entry in sorted(self.entries.values(), key=lambda entry: -entry.priority):
            if entry.size <= budget_bytes:
                best.append(entry)
                budget_bytes -= entry.size
        return best

    def fill_block(self) -> tuple[tuple[Transaction, ...], Reward]:
        if self._bytes <= self._block_bytes:
            return tuple(self.list_transactions()), compute_reward(self._ledger)
        best = {entry.transaction.id for entry in self._take_best(self._block_bytes)}
        ledger, chosen = Ledger(self._genesis, self._tip_state), []
        # Ancestors come along whatever they pay, or a cheap parent would hold up its children for ever.
        for transaction in reversed(self.list_transactions()):
            if transaction.id in best:
                best.update(outpoint.transaction for outpoint in transaction.body.inputs)
        budget_bytes = self._block_bytes
        for entry in sorted(self.entries.values(), key=lambda entry: entry.priority < inf):
            if entry.transaction.id in best and entry.size <= budget_bytes:
                with suppress(Invalid):
                    _try(ledger, entry.transaction)
                    chosen.append(entry.transaction)
                    budget_bytes -= entry.size
        return tuple(chosen), compute_reward(ledger)


def _try(ledger: Ledger, transaction: Transaction) -> int:
    fork = ledger.fork()
    fee_atoms = apply_transaction(fork, transaction)
    ledger.adopt(fork)
    return fee_atoms
