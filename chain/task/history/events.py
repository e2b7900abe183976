"""What a slot records besides IT_RES messages."""

from typing import Annotated, Literal

from msgspec import Meta

from chain.codec import U16, U32, U63, Hash, Record
from chain.crypto.dkg import MAX_MEMBERS
from chain.crypto.keys import NodeId
from chain.crypto.signed import Signed

InquiryCause = Literal[
    "failed_audit",
    "unanswered_audit",
    "divergence",
    "rejected_block",
    "density",
    "overlap",
    "krum",
    "kardam",
    "residual",
]
MotionKind = Literal["offline", "online", "expel", "replace_leader", "hand_over"]


class AuditReport(Record, frozen=True, tag="audit_report"):
    """Only a replay yields the precursor. Without one, the report says that the replay did not match."""

    session: Hash
    message: Hash
    precursor: Hash | None
    # The root mean square of the residual that the iteration started from, in units of tau.
    backlog: Annotated[float, Meta(ge=0, le=1e300)] = 0.0


class Finding(Record, frozen=True, tag="finding"):
    """An auditor's answer to an inquiry: the first false iteration, or else the last one's precursor."""

    session: Hash
    tip: Hash
    first_false: U32 | None
    precursor: Hash | None


class Suspicion(Record, frozen=True, tag="suspicion"):
    """A supervisor asks for an inquiry into the author of a message. It convicts nobody."""

    session: Hash
    message: Hash
    cause: InquiryCause


class Motion(Record, frozen=True, tag="motion"):
    """A supervisor's vote on something that no replay can prove, such as a node being offline."""

    session: Hash
    kind: MotionKind
    node: NodeId
    # The slot being filled when the vote was cast. Votes go stale.
    slot: U63


class Resolution(Record, frozen=True, tag="resolution"):
    """The same motion from two thirds of the supervisors: NODE_STATUS and REPLACE_LEADER are these."""

    session: Hash
    motions: Annotated[tuple[Signed[Motion], ...], Meta(min_length=1, max_length=MAX_MEMBERS)]


class SlotVote(Record, frozen=True, tag="vote"):
    session: Hash
    slot: U63
    view: U16
    step: Literal["prepare", "commit"]
    hash: Hash


class DoubleVote(Record, frozen=True, tag="double_vote"):
    session: Hash
    first: Signed[SlotVote]
    second: Signed[SlotVote]


EventBody = AuditReport | Finding | Suspicion | Resolution | DoubleVote
Event = Signed[EventBody]
