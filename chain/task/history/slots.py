"""Slots: the pages of a task's history, each chained to the last and sealed by the supervisors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

from msgspec import Meta

from chain.codec import U16, U32, U63, Hash, Record, encode
from chain.crypto import bls, merkle
from chain.crypto.bls import BlsSignature
from chain.crypto.hashes import hash_bulk, hash_of
from chain.crypto.keys import NodeId
from chain.crypto.signed import Signed
from chain.errors import Reason, require
from chain.task.history.events import EventBody
from chain.task.history.messages import ItRes, SignedIteration
from chain.task.history.task_state import TaskState
from chain.task.spec.assignment import Committee

MAX_SLOT_MESSAGES = 4_096
MAX_SLOT_EVENTS = 1_024


class SlotEntry(Record, frozen=True):
    """A slot's record that one iteration counts.

    An entry is paid for, may get a spot check, and enters the lottery for a block with the slot's beacon.
    """

    miner: NodeId
    # The miner's own count of the iteration, and the ID of its message.
    number: U32
    message: Hash

    @staticmethod
    def of(message: SignedIteration) -> "SlotEntry":
        return SlotEntry(message.signer, message.body.number, message.id)


class SlotHeader(Record, frozen=True, dict=True):
    """The part of a slot that supervisors sign. Like a block's header, it holds the hashes of the rest."""

    session: Hash
    number: U63
    # The hash of the header before, or ZERO_HASH.
    previous: Hash
    # The index of the committee that seals this slot.
    committee: U16
    manifest_hash: Hash
    body_hash: Hash
    # The root of a Merkle tree, so that a block can prove its one entry without the others.
    entries_root: Hash
    entry_count: U32
    task_state_hash: Hash

    @cached_property
    def hash(self) -> bytes:
        return hash_of("slot", self)


class SlotBody(Record, frozen=True):
    """The contents of a slot: miners' messages in their agreed order, and events.

    Not every message becomes an entry. The others prove an offence, or come from a removed miner and are kept
    because an honest one may have applied them.
    """

    messages: Annotated[tuple[ItRes, ...], Meta(max_length=MAX_SLOT_MESSAGES)]
    events: Annotated[tuple[Signed[EventBody], ...], Meta(max_length=MAX_SLOT_EVENTS)]

    def compute_hash(self) -> bytes:
        """It covers the maps themselves, so a slot stays the same however they are compressed."""
        expanded = tuple(ItRes(message.signed, message.message_map) for message in self.messages)
        return hash_bulk(encode(SlotBody(expanded, self.events)))


class Seal(Record, frozen=True):
    """The supervisors' threshold signature on a slot, with the header that it signs and the task state.

    There is only one valid signature, and nobody knows it until the slot is final. So it also serves as the
    *beacon*: the randomness for the block lottery and the spot checks, which no miner can steer. In a
    client's task it includes the notaries' signature, so the supervisors cannot steer it either.
    """

    header: SlotHeader
    beacon: BlsSignature
    task_state: TaskState

    def check(self, session: bytes, committees: Sequence[Committee]) -> None:
        check_beacon(self.header, self.beacon, session, committees)
        require(
            self.task_state.hash == self.header.task_state_hash, Reason.BAD_SLOT, "its task state was changed"
        )


class SlotSummary(Record, frozen=True):
    """A sealed slot without its body: enough to know which iterations count, and where the task stands."""

    seal: Seal
    entries: Annotated[tuple[SlotEntry, ...], Meta(max_length=MAX_SLOT_MESSAGES)]

    def check(self, session: bytes, committees: Sequence[Committee]) -> None:
        self.seal.check(session, committees)
        matches = compute_entries_root(self.entries) == self.seal.header.entries_root
        require(matches, Reason.BAD_SLOT, "its entries were changed")


class Slot(Record, frozen=True):
    """One page of a task's history: the messages and events of a short period, sealed by the supervisors."""

    summary: SlotSummary
    body: SlotBody

    @property
    def header(self) -> SlotHeader:
        return self.summary.seal.header

    @property
    def task_state(self) -> TaskState:
        return self.summary.seal.task_state

    def check(self, session: bytes, committees: Sequence[Committee]) -> None:
        self.summary.check(session, committees)
        require(self.body.compute_hash() == self.header.body_hash, Reason.BAD_SLOT, "its body was changed")


def compute_entries_root(entries: Sequence[SlotEntry]) -> bytes:
    return merkle.compute_root([encode(entry) for entry in entries])


def check_beacon(header: SlotHeader, beacon: bytes, session: bytes, committees: Sequence[Committee]) -> None:
    require(header.session == session, Reason.WRONG_SESSION)
    require(header.committee < len(committees), Reason.FALSE_BEACON, "unknown committee")
    require(bls.verify(committees[header.committee].group_key, header.hash, beacon), Reason.FALSE_BEACON)
