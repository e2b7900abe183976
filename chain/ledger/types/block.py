"""Blocks."""

from collections.abc import Sequence

from chain.codec import Record
from chain.crypto import merkle
from chain.crypto.signed import Signed
from chain.ledger.types.header import Header, WorkProof
from chain.ledger.types.transactions import Transaction, TransactionBody


class Block(Record, frozen=True):
    header: Header
    work: WorkProof
    transactions: tuple[Signed[TransactionBody], ...]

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


class VerifiedBlock(Record, frozen=True):
    block: Block
    # The collection and the reveals of a majority of its verifiers.
    approval: tuple[Signed[TransactionBody], ...]


def list_leaves(transactions: Sequence[Transaction]) -> list[bytes]:
    """Signatures are left out: an ID proves inclusion, and a bad signature never condemns a block hash."""
    return [transaction.id for transaction in transactions]


def compute_merkle_root(transactions: Sequence[Transaction]) -> bytes:
    return merkle.compute_root(list_leaves(transactions))
