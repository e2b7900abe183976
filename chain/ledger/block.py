"""Blocks."""

from collections.abc import Sequence

from chain.codec import Record
from chain.crypto import merkle
from chain.crypto.signed import Signed
from chain.ledger.header import Header, WorkProof
from chain.ledger.transactions import Statement, Transaction


class Block(Record, frozen=True):
    header: Header
    work: WorkProof
    transactions: tuple[Signed[Statement], ...]

    @property
    def hash(self) -> bytes:
        return self.header.hash

    @property
    def parent(self) -> bytes:
        return self.header.zero_nonce.parent

    @property
    def height(self) -> int:
        return self.header.zero_nonce.height

    @property
    def miner(self) -> bytes:
        return self.work.lucky.signer


def list_leaves(transactions: Sequence[Transaction]) -> list[bytes]:
    """Signatures are left out: an ID proves inclusion, and a bad signature never condemns a block hash."""
    return [transaction.id for transaction in transactions]


def compute_merkle_root(transactions: Sequence[Transaction]) -> bytes:
    return merkle.compute_root(list_leaves(transactions))
