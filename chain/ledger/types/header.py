"""Block headers, and the proof that ties one to an iteration of training."""

from functools import cached_property
from typing import Annotated

from msgspec import Meta

from chain.codec import U16, U32, U63, Hash, Record, encode
from chain.crypto.bls import BlsSignature
from chain.crypto.hashes import as_number, hash_of, sha256
from chain.crypto.merkle import MerkleProof
from chain.crypto.signed import Signed
from chain.task.history.messages import Iteration
from chain.task.history.slots import SlotHeader


class ZeroNonceHeader(Record, frozen=True, dict=True):
    """All that a miner may choose about a block.

    The miner commits to its hash some iterations before the one that mines it. Otherwise it could gain tries
    without training, by varying the time or the transactions (the paper's "Mining").
    """

    # The version of the rules under which the block is mined. It is the first field under all rules.
    version: U16
    parent: Hash
    height: U32
    merkle_root: Hash
    time_ms: U63
    # The target, in Bitcoin's compact form.
    bits: U32

    @cached_property
    def hash(self) -> bytes:
        return hash_of("zero-nonce block", self)


class Header(Record, frozen=True, dict=True):
    """A block's header, whose hash must be within the target.

    Once the beacon is known, only the nonce can vary, and only over the few values that the iteration earned.
    """

    zero_nonce: ZeroNonceHeader
    # The ID of the lucky iteration's message.
    message: Hash
    # The hash of the slot that records that message.
    history: Hash
    # The supervisors' signature on that slot. The miner cannot foresee it, so it gains nothing by trying many
    # versions of its message.
    beacon: BlsSignature
    nonce: Hash

    @cached_property
    def hash(self) -> bytes:
        return sha256(sha256(encode(self)))


class WorkProof(Record, frozen=True):
    """Shows that a header's nonce comes from a recorded iteration, whose miner had committed to the block."""

    task: Hash
    # From the message that committed to the block to the lucky one. Each names the one before it.
    messages: Annotated[tuple[Signed[Iteration], ...], Meta(min_length=1, max_length=17)]
    slot: SlotHeader
    # Proves that the slot holds the lucky message.
    inclusion: MerkleProof

    @property
    def lucky(self) -> Signed[Iteration]:
        return self.messages[-1]


def add_to_nonce(nonce: bytes, index: int) -> bytes:
    return ((as_number(nonce) + index) % (1 << 256)).to_bytes(32, "big")


def compute_nonce_index(header: Header, proof: WorkProof) -> int:
    """Which of its tries the miner used: the `j` of `nonce + j` in the paper's "Mining"."""
    return (as_number(header.nonce) - as_number(proof.lucky.body.nonce)) % (1 << 256)
