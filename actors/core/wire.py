"""Everything that roles say to each other. A packet is a version, a signature, a sender and a message."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta

from chain.codec import U16, U63, Hash, Record, check_version, decode, encode
from chain.crypto.bls import BlsSignature
from chain.crypto.dkg import MAX_MEMBERS
from chain.crypto.hashes import hash_bulk
from chain.crypto.keys import Keys, NodeId
from chain.crypto.signed import SIGNATURE_BYTES, Signed, check_signature, sign_id
from chain.errors import Reason, require
from chain.ledger.types.block import VerifiedBlock
from chain.ledger.types.header import Header, WorkProof
from chain.ledger.types.records import ChainHead, Coin, Reward, Ticket, Verification
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import (
    BlockClaim,
    OrphanProof,
    OutPoint,
    TransactionBody,
    Upgrade,
    UpgradeVote,
    VerifierDigest,
)
from chain.task.audit.evidence import Evidence
from chain.task.history.events import EventBody, Motion, SlotVote
from chain.task.history.messages import ItRes
from chain.task.history.slots import MAX_SLOT_EVENTS, MAX_SLOT_MESSAGES, Seal, Slot, SlotBody, SlotSummary
from chain.task.spec.selection import TicketRole
from chain.work import Model

# A node that lacks newer rules finds that out by syncing. So the envelope, this version, `Tip`, `WantBlocks`
# and `Blocks` stay as they are in later releases. Any other message may change, under a new tag.
WIRE_VERSION = 2
MAX_PACKET_BYTES = 2 << 30
MAX_VIEW_COINS = 1_024

Transactions = tuple[Signed[TransactionBody], ...]


# Between a role and the chain replica that it follows


class Follow(Record, frozen=True, tag=1):
    """Asks for views, for a few seconds. `tip` is that of the last view, if it covered these same tasks."""

    tip: Hash | None
    closed_tasks: Annotated[tuple[Hash, ...], Meta(max_length=1_024)]
    is_miner: bool


class View(Record, frozen=True, tag=2):
    """The part of the ledger that concerns one node."""

    head: ChainHead
    coins: tuple[tuple[OutPoint, Coin], ...]
    tickets: tuple[Ticket, ...]
    # All open tasks, and the closed ones that were asked for.
    tasks: tuple[TaskRecord, ...]
    # Those asked for that the chain does not have.
    missing_tasks: tuple[bytes, ...]
    verifications: tuple[Verification, ...]
    orphans: tuple[tuple[bytes, OrphanProof], ...]
    # How many nodes hold a live ticket that no open draw may yet take.
    free_holders: tuple[tuple[TicketRole, int], ...]
    # Tasks whose first draw cannot fill, because too few nodes held a ticket before them.
    unfillable_tasks: tuple[bytes, ...]
    # Of the rules that the replica runs, and by which this view is to be read.
    rules_version: U16
    # While the chain has yet to upgrade to those rules, who may approve that. Until it has, `tasks` holds no
    # open task but the standing one as the upgrade will start it.
    upgrade_seats: tuple[bytes, ...]
    # For each closed task in `tasks`, the version of the rules that it ran under.
    closed_versions: tuple[tuple[bytes, int], ...]

    def find_task(self, task_id: bytes) -> TaskRecord | None:
        return next((task for task in self.tasks if task.id == task_id), None)


class Template(Record, frozen=True, tag=3):
    parent: Hash
    made_ms: U63
    transactions: Transactions
    reward: Reward
    # Whether anything waits for a block.
    is_wanted: bool
    # Tasks whose history ends in it. They will bring no more blocks.
    ended_tasks: tuple[Hash, ...] = ()


class Submit(Record, frozen=True, tag=4):
    transactions: Transactions


class Refusal(Record, frozen=True, tag=5):
    transaction: Hash
    reason: str


class NewBlock(Record, frozen=True, tag=6):
    claim: Signed[BlockClaim]
    transactions: Transactions


class Candidate(Record, frozen=True, tag=7):
    """A block that has passed every check but the replay."""

    header: Header
    work: WorkProof
    task: TaskRecord
    verification: Verification


class WantTip(Record, frozen=True, tag=8):
    pass


class Tip(Record, frozen=True, tag=9):
    head: ChainHead


class UpgradeApproval(Record, frozen=True, tag=12):
    """From a verifier who holds one of a view's `upgrade_seats`."""

    vote: Signed[UpgradeVote]


# Between any two nodes that compute a graph


class WantWeights(Record, frozen=True, tag=13):
    """Asks for some of a task's base weights, by their hashes."""

    task: Hash
    hashes: Annotated[tuple[Hash, ...], Meta(max_length=4_096)]


class WeightData(Record, frozen=True, tag=14):
    """One weight's bytes. Its hash says which."""

    data: bytes


# Between replicas


class WantBlocks(Record, frozen=True, tag=10):
    locator: Annotated[tuple[Hash, ...], Meta(max_length=64)]


class Blocks(Record, frozen=True, tag=11):
    """A stretch of the sender's chain, oldest first."""

    # Each is an encoded `VerifiedBlock`. They stay bytes because newer rules may lay blocks out differently.
    blocks: tuple[bytes, ...]
    # Those that the blocks carry, again. They prove an upgrade to a replica that cannot decode its block.
    upgrades: tuple[Upgrade, ...] = ()

    @staticmethod
    def of(blocks: Iterable[VerifiedBlock]) -> "Blocks":
        return Blocks(tuple(map(encode, blocks)))


# Between a miner and its verifiers


class BlockEvidence(Record, frozen=True, tag=20):
    block: Hash
    evidence: Evidence


class VerifierCommitment(Record, frozen=True, tag=21):
    digest: Signed[VerifierDigest]


class DigestsCollected(Record, frozen=True, tag=22):
    collection: Signed[TransactionBody]


# Within a task


class InSession(Record, frozen=True):
    session: Hash


class WantData(InSession, frozen=True, tag=30):
    """The client answers supervisors and evaluators with `Fragments`. Supervisors answer with a `Shard`."""


class Fragments(InSession, frozen=True, tag=31):
    fragments: tuple[bytes, ...]


class Shard(InSession, frozen=True, tag=32):
    data: bytes


class ItResBatch(InSession, frozen=True, tag=33):
    messages: Annotated[tuple[ItRes, ...], Meta(max_length=MAX_SLOT_MESSAGES)]


class SlotSealed(InSession, frozen=True, tag=34):
    summary: SlotSummary


class WantSlots(InSession, frozen=True, tag=35):
    first: U63


class SlotData(InSession, frozen=True, tag=36):
    slot: Slot


class AuditEvidence(InSession, frozen=True, tag=37):
    evidence: Evidence


class Events(InSession, frozen=True, tag=38):
    events: Annotated[tuple[Signed[EventBody], ...], Meta(max_length=MAX_SLOT_EVENTS)]


class OpenInquiries(InSession, frozen=True, tag=43):
    """To the auditors: this slot's roll has open inquiries."""

    seal: Seal


class BlockRejected(InSession, frozen=True, tag=39):
    message: Hash


class WantModel(InSession, frozen=True, tag=40):
    pass


class ModelDelivery(InSession, frozen=True, tag=41):
    model: Model


class ResultReceived(InSession, frozen=True, tag=42):
    """The client has its result, so nobody need keep it any longer."""


# Among a task's supervisors


class AboutSlot(InSession, frozen=True):
    slot: U63


class Ballot(Record, frozen=True, tag="ballot"):
    session: Hash
    slot: U63
    order: Annotated[tuple[Hash, ...], Meta(max_length=MAX_SLOT_MESSAGES)]


class CastBallot(AboutSlot, frozen=True, tag=50):
    ballot: Signed[Ballot]


class PreparedCertificate(Record, frozen=True):
    """A slot that two thirds have prepared. It may have been committed, so a new leader must keep it."""

    votes: Annotated[tuple[Signed[SlotVote], ...], Meta(min_length=1, max_length=MAX_MEMBERS)]
    body: SlotBody


class Proposal(AboutSlot, frozen=True, tag=51):
    """Either a fresh slot with the ballots that order it, or an earlier one with the votes that lock it."""

    view: U16
    body: SlotBody
    ballots: Annotated[tuple[Signed[Ballot], ...], Meta(max_length=MAX_MEMBERS)]
    lock_votes: Annotated[tuple[Signed[SlotVote], ...], Meta(max_length=MAX_MEMBERS)]


class Votes(AboutSlot, frozen=True, tag=52):
    votes: Annotated[tuple[Signed[SlotVote], ...], Meta(max_length=4 * MAX_MEMBERS)]


class SignatureShare(AboutSlot, frozen=True, tag=53):
    hash: Hash
    signature: BlsSignature


class ReplaceLeader(AboutSlot, frozen=True, tag=54):
    view: U16
    lock: PreparedCertificate | None


class CastMotion(InSession, frozen=True, tag=55):
    motion: Signed[Motion]


# Is anybody there?


class Heartbeat(InSession, frozen=True, tag=60):
    # The sender is ready to work, but is not on the roster.
    wants_in: bool


class Ping(InSession, frozen=True, tag=61):
    pass


class Pong(InSession, frozen=True, tag=62):
    pass


class PingRequest(InSession, frozen=True, tag=63):
    target: NodeId


class PingReport(InSession, frozen=True, tag=64):
    """The sender has just heard from the target."""

    target: NodeId


class CheckNode(InSession, frozen=True, tag=65):
    target: NodeId


Message = (
    Follow | View | Template | Submit | Refusal | NewBlock | Candidate | WantTip | Tip | UpgradeApproval
    | WantWeights | WeightData | WantBlocks | Blocks
    | BlockEvidence | VerifierCommitment | DigestsCollected
    | WantData | Fragments | Shard | ItResBatch | SlotSealed | WantSlots | SlotData | AuditEvidence | Events
    | OpenInquiries | BlockRejected | WantModel | ModelDelivery | ResultReceived
    | CastBallot | Proposal | Votes | SignatureShare | ReplaceLeader | CastMotion
    | Heartbeat | Ping | Pong | PingRequest | PingReport | CheckNode
)  # fmt: skip
_Envelope = tuple[NodeId, Message]
HEAD_BYTES = 1 + SIGNATURE_BYTES


def pack(keys: Keys, network: bytes, message: Message) -> bytes:
    """The signature comes ahead of the very bytes that it covers, so neither end encodes them twice."""
    envelope = encode((keys.node, message))
    return b"".join((bytes([WIRE_VERSION]), sign_id(keys, network, hash_bulk(envelope)), envelope))


def unpack(network: bytes, packet: bytes) -> tuple[bytes, Message]:
    """Returns the sender and the message."""
    require(0 < len(packet) <= MAX_PACKET_BYTES, Reason.TOO_LARGE)
    check_version("the message", packet[0], WIRE_VERSION)
    sender, message = decode(_Envelope, packet, HEAD_BYTES)
    check_signature(network, hash_bulk(memoryview(packet)[HEAD_BYTES:]), sender, packet[1:HEAD_BYTES])
    return sender, message
