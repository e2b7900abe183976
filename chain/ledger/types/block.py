"""Blocks."""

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
    block: Block
    # The collection and the reveals of a majority of its verifiers.
    approval: tuple[Signed[TransactionBody], ...]


class _HeaderStart(msgspec.Struct, array_like=True):
    version: U16


class _FirstField(msgspec.Struct, Generic[T], array_like=True):
    first: T


_peek = msgspec.msgpack.Decoder(_FirstField[_FirstField[_FirstField[_HeaderStart]]]).decode


def peek_block_version(data: bytes) -> int:
    """The version of an encoded `VerifiedBlock`, whatever else its rules have changed in its layout."""
    try:
        return _peek(data).first.first.first.version
    except (msgspec.DecodeError, RecursionError) as error:
        raise Invalid(Reason.MALFORMED, str(error)) from None


def list_leaves(transactions: Sequence[Transaction]) -> list[bytes]:
    """Signatures are left out: an ID proves inclusion, and a bad signature never condemns a block hash."""
    return [transaction.id for transaction in transactions]


def compute_merkle_root(transactions: Sequence[Transaction]) -> bytes:
    return merkle.compute_root(list_leaves(transactions))
