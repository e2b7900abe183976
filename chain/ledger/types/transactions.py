"""Transactions. Each has one signer, who owns its inputs, and one payload that says what it is for.

Payloads take the place of the paper's OP_RETURN fields ("Transactions"). To find a payload's rule, look it up
in `chain/ledger/transition.py`.
"""

from typing import Annotated

from msgspec import Meta

from chain.codec import U16, U32, U63, Hash, Record
from chain.crypto.bls import BlsKey, BlsSignature
from chain.crypto.dkg import Deal
from chain.crypto.keys import NodeId
from chain.crypto.merkle import MerkleProof
from chain.crypto.signed import SIGNATURE_BYTES, Signed
from chain.ledger.types.header import Header, WorkProof
from chain.params import MAX_ATOMS
from chain.task.audit.conclusion import Conclusion
from chain.task.history.events import AuditReport, Finding, SlotVote
from chain.task.history.messages import Iteration
from chain.task.history.slots import Seal
from chain.task.spec.pricing import TicketLimits
from chain.task.spec.selection import Preferences, TicketRole

MAX_INPUTS = 1_024
MAX_OUTPUTS = 8_192
MAX_UPGRADE_VOTES = 4_096

Atoms = Annotated[int, Meta(ge=0, le=MAX_ATOMS)]
_Signature = Annotated[bytes, Meta(min_length=SIGNATURE_BYTES, max_length=SIGNATURE_BYTES)]


class OutPoint(Record, frozen=True):
    """The name of a coin: the transaction that made it, and its place among that one's outputs."""

    transaction: Hash
    index: U16


class Output(Record, frozen=True):
    """An amount, and the node that will own it."""

    owner: NodeId
    atoms: Atoms


class Transfer(Record, frozen=True, tag="TRANSFER"):
    """A plain payment, which does nothing but spend its inputs and make its outputs."""


class Coinbase(Record, frozen=True, tag="COINBASE"):
    """A block's first transaction, which pays out its reward. The height keeps its ID unique."""

    height: U32


class BuyTickets(Record, frozen=True, tag="BUY_TICKETS"):
    """Locks `count` stakes at the present price, for the chance of work in one role."""

    role: TicketRole
    preferences: Preferences
    vrf_key: BlsKey
    count: Annotated[int, Meta(ge=1, lt=1 << 16)]
    price_atoms: Atoms


class BuyLimitedTickets(Record, frozen=True, tag="BUY_LIMITED_TICKETS"):
    """BUY_TICKETS, for tickets that take only tasks within these limits."""

    order: BuyTickets
    limits: TicketLimits


class PayForTask(Record, frozen=True, tag="PAY_FOR_TASK"):
    """A client's order for a task, which locks its fee.

    The definition stays as bytes, because a malformed one is accepted and costs the client its fee (the
    paper's "Client submits a malformed task definition").
    """

    definition: bytes
    fee_atoms: Atoms
    supervisors: U16
    # A task of the same client that this one re-posts. Its fee is released to pay for this one.
    replaces: Hash | None = None


class RevokeTask(Record, frozen=True, tag="REVOKE_TASK"):
    """A client takes back a task that has no workers yet, and gets its fee back less the burn."""

    task: Hash


class OrphanProof(Record, frozen=True):
    """Shows that a block which is not on the active chain was truly mined, and held a task's payment."""

    header: Header
    work: WorkProof
    transaction_count: U32
    inclusion: MerkleProof


class JoinTask(Record, frozen=True, tag="JOIN_TASK"):
    """A ticket holder's application for a seat, with the VRF proof that its ticket is selected."""

    task: Hash
    ticket: Hash
    # The draw's seed. The first rules also took a block that a fork had orphaned, which `orphan` proved.
    seed: Hash
    vrf_proof: BlsSignature
    orphan: OrphanProof | None = None


class DkgDeal(Record, frozen=True, tag="DKG_DEAL"):
    """A supervisor's part of the threshold key, with an encrypted share for each member.

    It goes on the chain so that a dealer cannot show different polynomials to different members.
    """

    task: Hash
    deal: Deal


class DkgComplaint(Record, frozen=True, tag="DKG_COMPLAINT"):
    """A supervisor's claim that the share which this dealer gave it is false."""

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
    """A supervisor's word that it holds a sound share of this group key. Training needs one from each."""

    task: Hash
    ceremony: Hash
    group_key: BlsKey


class DataMismatch(Record, frozen=True, tag="DATA_MISMATCH"):
    """A supervisor's vote that the training data is not what the client declared."""

    task: Hash


class MessageHistory(Record, frozen=True, tag="MESSAGE_HISTORY"):
    """Records a slot's seal on the chain. Each slot names the one before, so this covers all earlier ones."""

    task: Hash
    seal: Seal


class RecruitWorkerNode(Record, frozen=True, tag="RECRUIT_WORKER_NODE"):
    """A supervisor's call for a draw, to replace miners or supervisors who were removed."""

    task: Hash
    role: TicketRole
    # How many recruitments the task has had before, so that this cannot be posted twice.
    recruitments: U32


class ConsiderPause(Record, frozen=True, tag="CONSIDER_PAUSE"):
    """A worker's vote to pause a task whose workers cannot reach each other. It lapses after a while."""

    task: Hash
    # How many pauses the task has had. Here and below, it keeps an old transaction from being used again.
    pauses: U16
    clock_ms: U63


class Pause(Record, frozen=True, tag="PAUSE"):
    """Pauses a task, once a majority of its workers has voted for that."""

    task: Hash
    pauses: U16


class ConsiderResume(Record, frozen=True, tag="CONSIDER_RESUME"):
    """A worker's vote to resume a paused task. It lapses after a while."""

    task: Hash
    pauses: U16
    clock_ms: U63


class Resume(Record, frozen=True, tag="RESUME"):
    """Resumes a task, once a majority of its workers has voted for that."""

    task: Hash
    pauses: U16


class BlockClaim(Record, frozen=True, tag="claim"):
    """A miner signs for each block that it publishes, so that it answers for a bogus one."""

    header: Header
    work: WorkProof


class ReportBlock(Record, frozen=True, tag="REPORT_BLOCK"):
    """Shows that a miner signed for a block with false work, which costs that miner its stake."""

    claim: Signed[BlockClaim]


class Accuse(Record, frozen=True, tag="ACCUSE"):
    """An auditor's word that this is its miner's first false iteration. Two thirds of them convict."""

    task: Hash
    message: Signed[Iteration]
    # Whether only its validation score is false. A spot check cannot see that, so no approver is to blame.
    is_only_validation: bool


class ReportApproval(Record, frozen=True, tag="REPORT_APPROVAL"):
    """Shows that an auditor approved an iteration that was later convicted, which costs it its stake."""

    task: Hash
    approval: Signed[AuditReport | Finding]
    # The message that the approval names.
    message: Signed[Iteration]


class ReportEquivocation(Record, frozen=True, tag="REPORT_EQUIVOCATION"):
    """Shows two messages for one iteration, or two votes in one view, which cost their signer its stake."""

    task: Hash
    first: Signed[Iteration | SlotVote]
    second: Signed[Iteration | SlotVote]


class AnswerSummons(Record, frozen=True, tag="ANSWER_SUMMONS"):
    """A node that a task removed as absent shows that it is there, and gets its stake back."""

    task: Hash


class ReturnTickets(Record, frozen=True, tag="RETURN_TICKETS"):
    """A holder who is leaving takes these tickets out of the pool, and gets their stakes back."""

    tickets: Annotated[tuple[Hash, ...], Meta(min_length=1, max_length=256)]


class CommitConclusion(Record, frozen=True, tag="COMMIT_CONCLUSION"):
    """An evaluator's hash of its conclusion. It binds the evaluator, and gives others nothing to copy."""

    task: Hash
    round: U16
    digest: Hash


class RevealConclusion(Record, frozen=True, tag="REVEAL_CONCLUSION"):
    """An evaluator's conclusion, with the salt that opens its earlier commitment."""

    task: Hash
    conclusion: Conclusion
    salt: Hash


class ChargeForTask(Record, frozen=True, tag="CHARGE_FOR_TASK"):
    """Closes a task. Its outputs pay out the fee and the stakes, and the rules fix every one of them."""

    task: Hash


class VerifierDigest(Record, frozen=True, tag="digest"):
    """A verifier's commitment to the nonce precursor that it found."""

    block: Hash
    digest: Hash


class CollectVerifications(Record, frozen=True, tag="COLLECT_VERIFICATIONS"):
    """A block's miner fixes its verifiers' digests. Only then is it safe for them to reveal."""

    block: Hash
    digests: Annotated[tuple[Signed[VerifierDigest], ...], Meta(max_length=64)]


class RevealPrecursor(Record, frozen=True, tag="REVEAL_PRECURSOR"):
    """A verifier's approval of a block: the nonce precursor that its replay gave.

    It names the collection, so that a miner cannot collect again once the precursor is public.
    """

    block: Hash
    collection: Hash
    precursor: Hash


class CheckpointVote(Record, frozen=True, tag="CHECKPOINT_VOTE"):
    """A verifier's vote that this block be final."""

    height: U32
    block: Hash


class ReportDoubleVote(Record, frozen=True, tag="REPORT_DOUBLE_VOTE"):
    """Shows a validator's votes for two blocks at one height, which cost it its stake.

    Each signature is that of the vote's own transaction. A whole one would let transactions nest without end.
    """

    validator: NodeId
    first: CheckpointVote
    first_signature: _Signature
    second: CheckpointVote
    second_signature: _Signature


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
    | Accuse
    | ReportApproval
    | ReportEquivocation
    | AnswerSummons
    | ReturnTickets
    | CommitConclusion
    | RevealConclusion
    | CollectVerifications
    | RevealPrecursor
    | CheckpointVote
    | ReportDoubleVote
)
Payload = (
    Transfer
    | Coinbase
    | BuyTickets
    | BuyLimitedTickets
    | PayForTask
    | RevokeTask
    | ChargeForTask
    | Upgrade
    | Duty
)


class TransactionBody(Record, frozen=True, tag="transaction"):
    """A transaction without its signature: what it is for, the coins that it spends, and those it makes."""

    payload: Payload
    inputs: Annotated[tuple[OutPoint, ...], Meta(max_length=MAX_INPUTS)] = ()
    outputs: Annotated[tuple[Output, ...], Meta(max_length=MAX_OUTPUTS)] = ()

    @property
    def output_atoms(self) -> int:
        return sum(output.atoms for output in self.outputs)


Transaction = Signed[TransactionBody]
