"""Blocks, and the Merkle root that ties their transactions to their header."""

from collections.abc import Sequence
from typing import Generic, TypeVar

import msgspec

from chain.codec import U16, Record
from chain.crypto import merkle
from chain.crypto.signed import Signed
from chain.errors import Invalid, Reason
from chain.ledger.types.header import Header, WorkProof
from chain.ledger.types.transactions import Transaction, TransactionBody

T = TypeVar("T")


class Block(Record, frozen=True):
    """A header, the proof that training earned its nonce, and the transactions, coinbase first."""

    header: Header
    work: WorkProof
    transactions: tuple[Signed[TransactionBody], ...]

    @property
    def hash(self) -> bytes:
        return self.header.hash

    @property
    def version(self) -> int:
        return self.header.zero_nonce.version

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
    """A block with the proof that its verifiers approved it, as replicas store and exchange it."""

    block: Block
    # The miner's COLLECT_VERIFICATIONS, and the REVEAL_PRECURSOR of a majority of the block's verifiers.
    approval: tuple[Signed[TransactionBody], ...]


class _HeaderStart(msgspec.Struct, array_like=True):
    """A zero-nonce header, read only as far as its version."""

    version: U16


class _FirstField(msgspec.Struct, Generic[T], array_like=True):
    """Any record, read only as far as its first field."""

    first: T


# The path is VerifiedBlock, Block, Header, ZeroNonceHeader.
_peek = msgspec.msgpack.Decoder(_FirstField[_FirstField[_FirstField[_HeaderStart]]]).decode


def peek_block_version(data: bytes) -> int:
    """The version of an encoded `VerifiedBlock`, whatever else its rules have changed in its layout."""
    try:
        return _peek(data).first.first.first.version
    except (msgspec.DecodeError, RecursionError) as error:
        raise Invalid(Reason.MALFORMED, str(error)) from None


def list_leaves(transactions: Sequence[Transaction]) -> list[bytes]:
    """The leaves of a block's Merkle tree: its transactions' IDs, which leave out the signatures.

    So knowing an ID is enough to check that a block includes it. It also means that a copy of a block with a
    bad signature has the same hash as the true block, and refusing the copy must not condemn that hash.
    """
    return [transaction.id for transaction in transactions]


def compute_merkle_root(transactions: Sequence[Transaction]) -> bytes:
    return merkle.compute_root(list_leaves(transactions))
