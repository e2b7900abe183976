"""Everything that roles say to each other. A packet is a version, a signature, a sender and a message."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta

from actors.core.patches import TaskPatch
from chain.codec import U16, U63, Hash, Record, check_version, decode, encode
from chain.crypto.bls import BlsSignature
from chain.crypto.dkg import MAX_MEMBERS
from chain.crypto.hashes import hash_bulk
from chain.crypto.keys import Keys, NodeId
from chain.crypto.signed import SIGNATURE_BYTES, Signed, check_signature, sign_id
from chain.errors import Reason, require
from chain.ledger.types.block import VerifiedBlock
from chain.ledger.types.header import Header, WorkProof
from chain.ledger.types.records import ChainHead, Coin, Reward, Summons, Ticket, Verification
from chain.ledger.types.task_record import MAX_CUSTODIANS, TaskRecord
from chain.ledger.types.transactions import (
    BlockClaim,
    OutPoint,
    TransactionBody,
    Upgrade,
    UpgradeVote,
    VerifierDigest,
)
from chain.task.audit.evidence import Evidence
from chain.task.history.events import BallotStub, EventBody, Motion, SlotVote
from chain.task.history.messages import ItRes
from chain.task.history.notarising import SlotOutline
from chain.task.history.slots import MAX_SLOT_EVENTS, MAX_SLOT_MESSAGES, Seal, Slot, SlotBody, SlotSummary
from chain.task.spec.pricing import TicketLimits
from chain.task.spec.selection import TicketRole
from chain.work import Model

# A node that lacks newer rules finds that out by syncing. So the envelope, this version, `Tip`, `WantBlocks`
# and `Blocks` stay as they are in later releases. Any other message may change, under a new tag.
WIRE_VERSION = 2
MAX_PACKET_BYTES = 2 << 30
MAX_VIEW_COINS = 1_024
MAX_ITEMS = 512

Transactions = tuple[Signed[TransactionBody], ...]


# Between a role and the chain replica that it follows


class Follow(Record, frozen=True, tag=1):
    """Subscribes a role to a replica's views. It lapses after a few seconds, so the role keeps sending it."""

    # That of the role's last view, if it covered these same tasks. If it is still the tip, no view is needed.
    tip: Hash | None
    closed_tasks: Annotated[tuple[Hash, ...], Meta(max_length=1_024)]
    is_miner: bool


class View(Record, frozen=True, tag=2):
    """The part of the ledger that concerns one node. Its replica sends a new one whenever the tip moves."""

    head: ChainHead
    coins: tuple[tuple[OutPoint, Coin], ...]
    tickets: tuple[Ticket, ...]
    # By ticket ID, for those of them that state limits.
    ticket_limits: tuple[tuple[bytes, TicketLimits], ...]
    summonses: tuple[Summons, ...]
    # All open tasks, and the closed ones that were asked for. On the wire, some are in `patches` instead.
    tasks: tuple[TaskRecord, ...]
    # Those asked for that the chain does not have.
    missing_tasks: tuple[bytes, ...]
    verifications: tuple[Verification, ...]
    # How many nodes hold a live ticket that no open draw may yet take.
    free_holders: tuple[tuple[TicketRole, int], ...]
    # Tasks whose first draw cannot fill, because too few nodes held a ticket that takes them.
    unfillable_tasks: tuple[bytes, ...]
    # The version of the rules that the replica runs, by which this view is to be read.
    rules_version: U16
    # While the chain has yet to upgrade to those rules, who may approve that. Until it has, `tasks` holds no
    # open task but the standing one as the upgrade will start it.
    upgrade_seats: tuple[bytes, ...]
    # For each closed task in `tasks`, the version of the rules that it ran under.
    closed_versions: tuple[tuple[bytes, int], ...]
    patches: tuple[TaskPatch, ...] = ()

    def find_task(self, task_id: bytes) -> TaskRecord | None:
        return next((task for task in self.tasks if task.id == task_id), None)


class Template(Record, frozen=True, tag=3):
    """A replica's offer to its miners: the transactions for the next block, and the reward that they make."""

    parent: Hash
    made_ms: U63
    transactions: Transactions
    reward: Reward
    # Whether anything waits for a block.
    is_wanted: bool
    # Tasks whose history ends with one of these transactions. They will bring no more blocks.
    ended_tasks: tuple[Hash, ...] = ()
    # Whether the block is wanted only to move the chain's clock on, towards the deadlines of open tasks.
    only_keeps_time: bool = False


class Submit(Record, frozen=True, tag=4):
    """Transactions for a replica's mempool, from a role or from another replica."""

    transactions: Transactions


class Refusal(Record, frozen=True, tag=5):
    """A replica's word that it will not take a payment, so that the wallet can use those coins again."""

    transaction: Hash
    reason: str


class NewBlock(Record, frozen=True, tag=6):
    """A freshly mined block, which is not verified yet. Its miner has signed for it in `claim`."""

    claim: Signed[BlockClaim]
    transactions: Transactions


class Candidate(Record, frozen=True, tag=7):
    """From a replica to a block's verifiers: it has passed every check but the replay."""

    header: Header
    work: WorkProof
    task: TaskRecord
    verification: Verification


class Contender(Record, frozen=True, tag=15):
    """The same news for the miners, who do not need the task's record."""

    header: Header
    task: Hash
    verification: Verification


class WantTip(Record, frozen=True, tag=8):
    """Asks a replica for its `Tip`. Roles use it to notice that their own replica has fallen behind."""


class Tip(Record, frozen=True, tag=9):
    """Where a replica's chain stands. A peer whose chain is worse answers with `WantBlocks`."""

    head: ChainHead


class UpgradeApproval(Record, frozen=True, tag=12):
    """A vote for an upgrade, sent to the replicas by a verifier who is among a view's `upgrade_seats`."""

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
    """Asks for the blocks after the first hash of `locator` that is on the receiver's own chain."""

    locator: Annotated[tuple[Hash, ...], Meta(max_length=64)]


class Blocks(Record, frozen=True, tag=11):
    """A stretch of the sender's chain, oldest first."""

    # Each is an encoded `VerifiedBlock`. They stay bytes because newer rules may lay blocks out differently.
    blocks: tuple[bytes, ...]
    # Copies of the upgrades in those blocks. They prove one to a replica that cannot decode its block.
    upgrades: tuple[Upgrade, ...] = ()

    @staticmethod
    def of(blocks: Iterable[VerifiedBlock]) -> "Blocks":
        return Blocks(tuple(map(encode, blocks)))


class Checkpoint(Record, frozen=True):
    """A final block and the hash of the ledger's state after it. A newcomer takes its invite's on trust."""

    height: U63
    block: Hash
    state_hash: Hash


class BlocksGone(Record, frozen=True, tag=90):
    """The answer to `WantBlocks` from a replica that no longer has those blocks, or never had them."""

    first_height: U63
    # The snapshot from which the sender's store is verified. Only a replica of the same site trusts it.
    base: Checkpoint


class WantPiece(Record, frozen=True, tag=91):
    """Asks for one piece of a snapshot."""

    state_hash: Hash
    hash: Hash


class SnapshotPiece(Record, frozen=True, tag=92):
    """The answer. `data` is empty if the sender lacks that piece."""

    hash: Hash
    data: bytes


class Snapshots(Record, frozen=True, tag=93):
    """Tells the site's other replicas which snapshots the sender keeps, so that they copy them."""

    checkpoints: tuple[Checkpoint, ...]


class WantHistory(Record, frozen=True, tag=94):
    """Asks a replica of the same site for the blocks and closed tasks that it has kept, up to a height."""

    height: U63
    after: bytes


class History(Record, frozen=True, tag=95):
    """Some of them, as keys and values of the store. If there are more, ask again after `last`."""

    after: bytes
    rows: tuple[tuple[bytes, bytes], ...]
    last: bytes | None


# Between the replicas of neighbouring sites, which also use `Tip`, `WantBlocks` and `Blocks`

ItemIds = Annotated[tuple[Hash, ...], Meta(max_length=MAX_ITEMS)]
# What spreads from site to site.
Item = Submit | NewBlock | UpgradeApproval


class Inventory(Record, frozen=True, tag=70):
    """The IDs of transactions, blocks and upgrade votes that the sender has checked, and can hand over."""

    ids: ItemIds


class WantItems(Record, frozen=True, tag=71):
    """Asks for those of an `Inventory` that the sender lacks, so that each crosses to a site only once."""

    ids: ItemIds


class Items(Record, frozen=True, tag=72):
    """The answer to `WantItems`, in the order that was asked for."""

    items: Annotated[tuple[Item, ...], Meta(max_length=MAX_ITEMS)]


# Between a site's gateway and its own nodes


class Membership(Record, frozen=True, tag="membership"):
    """A node's word that its packets are to go to this site. Otherwise any site could claim any node."""

    site: NodeId
    role: Annotated[str, Meta(max_length=16)]
    # If two sites show one, the later counts.
    since_ms: U63


class Enrolment(Record, frozen=True, tag=73):
    """A node tells its gateway that it is there."""

    membership: Signed[Membership]


class Enrolled(Record, frozen=True, tag=74):
    """The gateway's answer."""


class Neighbours(Record, frozen=True, tag=75):
    """Makes the receiving replica the one that speaks for its site, to these sites, for a few seconds."""

    sites: tuple[NodeId, ...]


class Misbehaviour(Record, frozen=True, tag=76):
    """A replica has had something from this node that no honest replica passes on."""

    node: NodeId
    reason: str


class WantStakeholders(Record, frozen=True, tag=77):
    """Asks a replica which of these nodes have coins, tickets or a part in a task."""

    nodes: tuple[NodeId, ...]


class Stakeholders(Record, frozen=True, tag=78):
    """The answer: those of `asked` that do."""

    asked: tuple[NodeId, ...]
    found: tuple[NodeId, ...]


# Between a miner and its verifiers


class BlockEvidence(Record, frozen=True, tag=20):
    """From a block's miner to its verifiers: all that they need to replay the lucky iteration."""

    block: Hash
    evidence: Evidence


class VerifierCommitment(Record, frozen=True, tag=21):
    """A verifier's answer once its replay has succeeded: its digest of the nonce precursor."""

    digest: Signed[VerifierDigest]


class DigestsCollected(Record, frozen=True, tag=22):
    """The miner's COLLECT_VERIFICATIONS. It tells the verifiers that they may now reveal the precursor."""

    collection: Signed[TransactionBody]


# Within a task


class InSession(Record, frozen=True):
    """The base of messages about one task. The receiver hands each to its own part in that session."""

    session: Hash


class WantData(InSession, frozen=True, tag=30):
    """Asks for a task's data. The client answers with `Fragments`, and a supervisor with a `Shard`."""


class Fragments(InSession, frozen=True, tag=31):
    """The client's data: the training part for a supervisor, or the test part for an evaluator."""

    fragments: tuple[bytes, ...]


class Shard(InSession, frozen=True, tag=32):
    """The training data that one supervisor keeps: all of it, or one Reed-Solomon shard."""

    data: bytes


class ItResBatch(InSession, frozen=True, tag=33):
    """Some IT_RES messages, from the miner who signed them or from a node that passes them on."""

    messages: Annotated[tuple[ItRes, ...], Meta(max_length=MAX_SLOT_MESSAGES)]


class SlotSealed(InSession, frozen=True, tag=34):
    """Tells the miners that a slot is sealed, so that they can try their nonces and answer its audits."""

    summary: SlotSummary


class WantSlots(InSession, frozen=True, tag=35):
    """Asks a supervisor for the history from slot number `first` on."""

    first: U63


class SlotData(InSession, frozen=True, tag=36):
    """One whole sealed slot, with its messages and events."""

    slot: Slot


class AuditEvidence(InSession, frozen=True, tag=37):
    """From a miner to an auditor: all that it needs to replay an iteration that was picked for an audit."""

    evidence: Evidence


class Events(InSession, frozen=True, tag=38):
    """Signed events, such as audit reports, for the supervisors to record in a slot."""

    events: Annotated[tuple[Signed[EventBody], ...], Meta(max_length=MAX_SLOT_EVENTS)]


class OpenInquiries(InSession, frozen=True, tag=43):
    """Calls the auditors to work: the task state under this seal has open inquiries."""

    seal: Seal


class BlockRejected(InSession, frozen=True, tag=39):
    """From a verifier to the supervisors: it has rejected a block that was mined with this message."""

    message: Hash


class WantModel(InSession, frozen=True, tag=40):
    """The client asks an evaluator for the best model."""


class ModelDelivery(InSession, frozen=True, tag=41):
    """An evaluator's copy of the best model. The client checks it against the hash on the chain."""

    model: Model


class ResultReceived(InSession, frozen=True, tag=42):
    """The client has its result, so nobody need keep it any longer."""


# Between a client who means to leave, its task's custodians, and the evaluators


class KeyShare(Record, frozen=True, tag="key share"):
    """One custodian's share of the key to the test rows. The client signs it, so none can be forged."""

    session: Hash
    custodians: Annotated[tuple[NodeId, ...], Meta(max_length=MAX_CUSTODIANS)]
    holder: NodeId
    value: Annotated[bytes, Meta(min_length=32, max_length=32)]
    ciphertext_hash: Hash


class EscrowShare(InSession, frozen=True, tag=44):
    """From the client to a custodian, or from that to an evaluator. None says that it holds no share."""

    share: Signed[KeyShare] | None


class WantShare(InSession, frozen=True, tag=45):
    """An evaluator asks a custodian for its `EscrowShare`."""


class WantCiphertext(InSession, frozen=True, tag=46):
    """A custodian asks the client for the encrypted test rows, or an evaluator asks a custodian."""


class EscrowCiphertext(InSession, frozen=True, tag=47):
    """The encrypted test rows. They are the same bytes for all, and so cross to a site only once."""

    data: bytes


class WantReceipt(InSession, frozen=True, tag=48):
    """The client asks a supervisor whether it holds the training data and the base weights."""


class Receipt(InSession, frozen=True, tag=49):
    """A supervisor's or a custodian's word that it has stored all that it needs of the client."""


# Among a task's supervisors


class AboutSlot(InSession, frozen=True):
    """The base of the messages by which supervisors agree on the slot with this number."""

    slot: U63


class Ballot(Record, frozen=True, tag="ballot"):
    """The order in which one supervisor received the messages that wait for a slot."""

    session: Hash
    slot: U63
    order: Annotated[tuple[Hash, ...], Meta(max_length=MAX_SLOT_MESSAGES)]


class CastBallot(AboutSlot, frozen=True, tag=50):
    """Takes a ballot to the leader. It is signed by itself, so that the leader can show it to the others."""

    ballot: Signed[Ballot]
    # For the slot's events. The standing task pays nobody by ballots, and has none.
    stub: Signed[BallotStub] | None = None


class PreparedCertificate(Record, frozen=True):
    """A slot that two thirds have prepared. It may have been committed, so a new leader must keep it."""

    votes: Annotated[tuple[Signed[SlotVote], ...], Meta(min_length=1, max_length=MAX_MEMBERS)]
    body: SlotBody


class Proposal(AboutSlot, frozen=True, tag=51):
    """The leader's slot: a fresh one with the ballots that order it, or a locked one with its votes."""

    # Counts the leaders that this slot has had, from 0, as in PBFT. It has nothing to do with `View`.
    view: U16
    body: SlotBody
    ballots: Annotated[tuple[Signed[Ballot], ...], Meta(max_length=MAX_MEMBERS)]
    lock_votes: Annotated[tuple[Signed[SlotVote], ...], Meta(max_length=MAX_MEMBERS)]


class Votes(AboutSlot, frozen=True, tag=52):
    """Supervisors' votes to prepare or to commit a proposed slot."""

    votes: Annotated[tuple[Signed[SlotVote], ...], Meta(max_length=4 * MAX_MEMBERS)]


class SignatureShare(AboutSlot, frozen=True, tag=53):
    """One supervisor's share of a slot's seal. It is sent only once the slot can no longer change."""

    hash: Hash
    signature: BlsSignature


class WantCountersignature(InSession, frozen=True, tag=56):
    """Asks a notary to countersign a slot, to which two thirds of the committee have committed."""

    task: Hash
    outline: SlotOutline
    commits: Annotated[tuple[Signed[SlotVote], ...], Meta(min_length=1, max_length=MAX_MEMBERS)]


class Countersignature(AboutSlot, frozen=True, tag=57):
    """One notary's share of a slot's seal, which it sends to the whole committee."""

    hash: Hash
    signature: BlsSignature


class ReplaceLeader(AboutSlot, frozen=True, tag=54):
    """A supervisor's wish to move on to the leader of `view`, with the slot that it is locked on, if any."""

    view: U16
    lock: PreparedCertificate | None


class CastMotion(InSession, frozen=True, tag=55):
    """Takes a supervisor's motion, such as that a worker is offline, to the other supervisors."""

    motion: Signed[Motion]


# Is anybody there?


class Heartbeat(InSession, frozen=True, tag=60):
    """A worker's sign of life, for times when it has no training to show for itself."""

    # The sender is ready to work, but is not on the roster.
    wants_in: bool


class Ping(InSession, frozen=True, tag=61):
    """Asks a worker whether it is there (the paper's "Offline detection")."""


class Pong(InSession, frozen=True, tag=62):
    """The answer to a `Ping`."""


class PingRequest(InSession, frozen=True, tag=63):
    """Asks another worker to ping the target, in case only the path from the sender to it is broken."""

    target: NodeId


class PingReport(InSession, frozen=True, tag=64):
    """The answer to a `PingRequest`: the sender has just heard from the target."""

    target: NodeId


class CheckNode(InSession, frozen=True, tag=65):
    """A supervisor has failed to reach the target, and asks the other supervisors to try."""

    target: NodeId


Message = (
    Follow | View | Template | Submit | Refusal | NewBlock | Candidate | WantTip | Tip | UpgradeApproval
    | Contender | WantWeights | WeightData | WantBlocks | Blocks
    | BlocksGone | WantPiece | SnapshotPiece | Snapshots | WantHistory | History
    | Inventory | WantItems | Items
    | Enrolment | Enrolled | Neighbours | Misbehaviour | WantStakeholders | Stakeholders
    | BlockEvidence | VerifierCommitment | DigestsCollected
    | WantData | Fragments | Shard | ItResBatch | SlotSealed | WantSlots | SlotData | AuditEvidence | Events
    | OpenInquiries | BlockRejected | WantModel | ModelDelivery | ResultReceived
    | EscrowShare | WantShare | WantCiphertext | EscrowCiphertext | WantReceipt | Receipt
    | CastBallot | Proposal | Votes | SignatureShare | ReplaceLeader | CastMotion
    | WantCountersignature | Countersignature
    | Heartbeat | Ping | Pong | PingRequest | PingReport | CheckNode
)  # fmt: skip
_Envelope = tuple[NodeId, Message]
HEAD_BYTES = 1 + SIGNATURE_BYTES
# MessagePack for "two things, of which the first is 33 bytes".
_ENVELOPE_MARK = b"\x92\xc4\x21"
# Up to the tag. That takes one byte, and so does the count of fields before it.
OPENING_BYTES = HEAD_BYTES + len(_ENVELOPE_MARK) + 33 + 2


def pack(keys: Keys, network: bytes, message: Message) -> bytes:
    """The signature comes ahead of the very bytes that it covers, so neither end encodes them twice."""
    envelope = encode((keys.node, message))
    return b"".join((bytes([WIRE_VERSION]), sign_id(keys, network, hash_bulk(envelope)), envelope))


def check_packet(network: bytes, packet: bytes) -> bytes:
    """Check a packet's signature without decoding it, and return its sender."""
    require(0 < len(packet) <= MAX_PACKET_BYTES, Reason.TOO_LARGE)
    check_version("the message", packet[0], WIRE_VERSION)
    sender, _ = peek(packet)
    check_signature(network, hash_bulk(memoryview(packet)[HEAD_BYTES:]), sender, packet[1:HEAD_BYTES])
    return sender


def peek(packet: bytes) -> tuple[bytes, int]:
    """The sender that a packet names, and its message's tag. They stand at fixed places."""
    require(len(packet) >= OPENING_BYTES and packet.startswith(_ENVELOPE_MARK, HEAD_BYTES), Reason.MALFORMED)
    return packet[OPENING_BYTES - 35 : OPENING_BYTES - 2], packet[OPENING_BYTES - 1]


def unpack(network: bytes, packet: bytes) -> tuple[bytes, Message]:
    """Check a packet's signature, and only then decode it. Returns the sender and the message."""
    return check_packet(network, packet), decode(_Envelope, packet, HEAD_BYTES)[1]
