"""What a slot records besides IT_RES messages."""

from typing import Annotated, Literal

from msgspec import Meta

from chain.codec import U16, U32, U63, Hash, Record
from chain.crypto.dkg import MAX_MEMBERS
from chain.crypto.keys import NodeId
from chain.crypto.signed import Signed

# Why an inquiry is opened. The first two concern a spot check, and the last five name anomaly detectors.
InquiryCause = Literal[
    "failed_audit",
    "unanswered_audit",
    "divergence",
    "rejected_block",
    "tally",
    "density",
    "overlap",
    "krum",
    "kardam",
    "residual",
]
# What supervisors can vote on. "expel" removes a miner whose stake the ledger has taken, and "hand_over"
# passes the sealing of slots to the next committee.
MotionKind = Literal[
    "offline", "online", "expel", "replace_leader", "hand_over", "drop_auditor", "add_auditor"
]


class AuditReport(Record, frozen=True, tag="audit_report"):
    """An auditor's result for one spot check.

    Only a replay yields the precursor, so it proves that the auditor did the work. Without one, the report
    says that the replay did not match.
    """

    session: Hash
    message: Hash
    precursor: Hash | None
    # The root mean square of the residual that the iteration started from, in units of tau.
    backlog: Annotated[float, Meta(ge=0, le=1e300)] = 0.0


class Finding(Record, frozen=True, tag="finding"):
    """An auditor's answer to an inquiry, after replaying the miner's run.

    It names the first false iteration. If there is none, it gives the last one's precursor as proof of the
    replay. With full assurance, an auditor also sends one unasked whenever it has replayed further.
    """

    session: Hash
    # The last message that it covers, which identifies the inquiry.
    tip: Hash
    first_false: U32 | None
    precursor: Hash | None


class Suspicion(Record, frozen=True, tag="suspicion"):
    """A supervisor's request for an inquiry into the author of a message. It convicts nobody."""

    session: Hash
    message: Hash
    cause: InquiryCause


class Motion(Record, frozen=True, tag="motion"):
    """A supervisor's vote on something that no replay can prove, such as a node being offline."""

    session: Hash
    kind: MotionKind
    node: NodeId
    # The slot being filled when the vote was cast. Votes go stale, so that old ones cannot be used again.
    slot: U63


class Resolution(Record, frozen=True, tag="resolution"):
    """A decision of the supervisors: the same motion, signed by two thirds of them.

    It stands for the paper's NODE_STATUS and REPLACE_LEADER transactions.
    """

    session: Hash
    motions: Annotated[tuple[Signed[Motion], ...], Meta(min_length=1, max_length=MAX_MEMBERS)]


class SlotVote(Record, frozen=True, tag="vote"):
    """A supervisor's vote for one proposed slot, in one of the two phases of their PBFT-style agreement."""

    session: Hash
    slot: U63
    # Which attempt at this slot it is, from 0. Each change of leader starts a new view.
    view: U16
    step: Literal["prepare", "commit"]
    # The hash of the proposed slot's header.
    hash: Hash


class DoubleVote(Record, frozen=True, tag="double_vote"):
    """Proof that a supervisor voted for two different proposals in the same slot, view and phase."""

    session: Hash
    first: Signed[SlotVote]
    second: Signed[SlotVote]


class BallotStub(Record, frozen=True, tag="ballot_stub"):
    """What a slot keeps of a supervisor's ballot: that it was cast, and when its messages had arrived."""

    session: Hash
    slot: U63
    first_ms: U63
    last_ms: U63


class StopRequest(Record, frozen=True, tag="stop"):
    """The client's wish that training end now, with the model that it has."""

    session: Hash


EventBody = AuditReport | Finding | Suspicion | Resolution | DoubleVote | BallotStub | StopRequest
Event = Signed[EventBody]
