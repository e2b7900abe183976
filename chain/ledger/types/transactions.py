"""Transactions. Each has one signer, who owns its inputs, and one payload that says what it is for."""

from typing import Annotated

from msgspec import Meta

from chain.codec import U16, U32, U63, Hash, Record
from chain.crypto.bls import BlsKey, BlsSignature
from chain.crypto.dkg import Deal
from chain.crypto.keys import NodeId
from chain.crypto.merkle import MerkleProof
from chain.crypto.signed import Signed
from chain.ledger.types.header import Header, WorkProof
from chain.params import MAX_ATOMS
from chain.task.audit.conclusion import Conclusion
from chain.task.history.slots import Seal
from chain.task.spec.selection import Preferences, TicketRole

MAX_INPUTS = 1_024
MAX_OUTPUTS = 8_192
MAX_UPGRADE_VOTES = 4_096

Atoms = Annotated[int, Meta(ge=0, le=MAX_ATOMS)]


class OutPoint(Record, frozen=True):
    transaction: Hash
    index: U16


class Output(Record, frozen=True):
    owner: NodeId
    atoms: Atoms


class Transfer(Record, frozen=True, tag="TRANSFER"):
    pass


class Coinbase(Record, frozen=True, tag="COINBASE"):
    height: U32


class BuyTickets(Record, frozen=True, tag="BUY_TICKETS"):
    role: TicketRole
    preferences: Preferences
    vrf_key: BlsKey
    count: Annotated[int, Meta(ge=1, lt=1 << 16)]
    price_atoms: Atoms


class PayForTask(Record, frozen=True, tag="PAY_FOR_TASK"):
    """The definition stays as bytes, because a malformed one is accepted and costs the client its fee."""

    definition: bytes
    fee_atoms: Atoms
    supervisors: U16
    # A task of the same client that this one re-posts. Its fee is released to pay for this one.
    replaces: Hash | None = None


class RevokeTask(Record, frozen=True, tag="REVOKE_TASK"):
    task: Hash


class OrphanProof(Record, frozen=True):
    """A task definition block that has left the active chain."""

    header: Header
    work: WorkProof
    transaction_count: U32
    inclusion: MerkleProof


class JoinTask(Record, frozen=True, tag="JOIN_TASK"):
    task: Hash
    ticket: Hash
    seed: Hash
    vrf_proof: BlsSignature
    orphan: OrphanProof | None = None


class DkgDeal(Record, frozen=True, tag="DKG_DEAL"):
    """On the chain, a dealer cannot show different polynomials to different members."""

    task: Hash
    deal: Deal


class DkgComplaint(Record, frozen=True, tag="DKG_COMPLAINT"):
    task: Hash
    ceremony: Hash
    dealer: NodeId


class DkgAnswer(Record, frozen=True, tag="DKG_ANSWER"):
    """A dealer answers a complaint by publishing the share in question."""

    task: Hash
    ceremony: Hash
    recipient: NodeId
    share: Hash


class DkgSuccessful(Record, frozen=True, tag="DKG_SUCCESSFUL"):
    task: Hash
    ceremony: Hash
    group_key: BlsKey


class DataMismatch(Record, frozen=True, tag="DATA_MISMATCH"):
    """A supervisor's vote that the training data is not what the client declared."""

    task: Hash


class MessageHistory(Record, frozen=True, tag="MESSAGE_HISTORY"):
    """Slots are chained, so this one stands for all before it."""

    task: Hash
    seal: Seal


class RecruitWorkerNode(Record, frozen=True, tag="RECRUIT_WORKER_NODE"):
    task: Hash
    role: TicketRole
    # How many draws the task has had, so that this cannot be posted twice.
    draws: U32


class ConsiderPause(Record, frozen=True, tag="CONSIDER_PAUSE"):
    task: Hash
    pauses: U16
    clock_ms: U63


class Pause(Record, frozen=True, tag="PAUSE"):
    task: Hash
    pauses: U16


class ConsiderResume(Record, frozen=True, tag="CONSIDER_RESUME"):
    task: Hash
    pauses: U16
    clock_ms: U63


class Resume(Record, frozen=True, tag="RESUME"):
    task: Hash
    pauses: U16


class BlockClaim(Record, frozen=True, tag="claim"):
    """A miner signs for each block that it publishes, so that it answers for a bogus one."""

    header: Header
    work: WorkProof


class ReportBlock(Record, frozen=True, tag="REPORT_BLOCK"):
    claim: Signed[BlockClaim]


class CommitConclusion(Record, frozen=True, tag="COMMIT_CONCLUSION"):
    task: Hash
    round: U16
    digest: Hash


class RevealConclusion(Record, frozen=True, tag="REVEAL_CONCLUSION"):
    task: Hash
    conclusion: Conclusion
    salt: Hash


class ChargeForTask(Record, frozen=True, tag="CHARGE_FOR_TASK"):
    task: Hash


class VerifierDigest(Record, frozen=True, tag="digest"):
    """A verifier's commitment to the nonce precursor that it found."""

    block: Hash
    digest: Hash


class CollectVerifications(Record, frozen=True, tag="COLLECT_VERIFICATIONS"):
    block: Hash
    digests: Annotated[tuple[Signed[VerifierDigest], ...], Meta(max_length=64)]


class RevealPrecursor(Record, frozen=True, tag="REVEAL_PRECURSOR"):
    """It names the collection, so that a miner cannot collect again once the precursor is out."""

    block: Hash
    collection: Hash
    precursor: Hash


class CheckpointVote(Record, frozen=True, tag="CHECKPOINT_VOTE"):
    height: U32
    block: Hash


class UpgradeVote(Record, frozen=True, tag="upgrade_vote"):
    """A checkpoint validator's consent that the child of `parent` be mined under newer rules."""

    version: U16
    parent: Hash


class Upgrade(Record, frozen=True, tag="UPGRADE"):
    """Activates a version of the rules, from the block that carries it on.

    This record and its votes can never change, since a node that lacks the new rules must still check them.
    """

    version: U16
    parent: Hash
    votes: Annotated[tuple[Signed[UpgradeVote], ...], Meta(max_length=MAX_UPGRADE_VOTES)]


# What the protocol asks of a role. The rules admit each one once, so they need pay no fee.
Duty = (
    JoinTask
    | DkgDeal
    | DkgComplaint
    | DkgAnswer
    | DkgSuccessful
    | DataMismatch
    | MessageHistory
    | RecruitWorkerNode
    | ConsiderPause
    | Pause
    | ConsiderResume
    | Resume
    | ReportBlock
    | CommitConclusion
    | RevealConclusion
    | CollectVerifications
    | RevealPrecursor
    | CheckpointVote
)
Payload = Transfer | Coinbase | BuyTickets | PayForTask | RevokeTask | ChargeForTask | Upgrade | Duty


class TransactionBody(Record, frozen=True, tag="transaction"):
    payload: Payload
    inputs: Annotated[tuple[OutPoint, ...], Meta(max_length=MAX_INPUTS)] = ()
    outputs: Annotated[tuple[Output, ...], Meta(max_length=MAX_OUTPUTS)] = ()

    @property
    def output_atoms(self) -> int:
        return sum(output.atoms for output in self.outputs)


Transaction = Signed[TransactionBody]
