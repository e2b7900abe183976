"""The part of the task state that says what was done for the fee, by whom, and why training must stop."""

from typing import Annotated, Literal

from msgspec import Meta

from chain.codec import U32, U63, ZERO_HASH, Hash, Record
from chain.crypto.keys import NodeId
from chain.task.spec.definition import MAX_MINERS

# One number for each of the task state's members. Members past its end have 0.
MemberCounts = Annotated[tuple[U32, ...], Meta(max_length=4 * MAX_MINERS)]
# Why training ends before the stop rule says so: the client asked, or the budget is spent. The last marks
# a training that has ended with too little of its work checked to earn the whole fee.
Halt = Literal["", "stopped", "fee_used_up", "unchecked"]
MAX_AUDITORS = 128


class AuditorRecord(Record, frozen=True):
    """The task state's record of an auditor who takes part, or once did."""

    node: NodeId
    # The iterations that it has replayed. It is paid by this count.
    replays: U32 = 0
    is_dropped: bool = False


class Rollback(Record, frozen=True):
    """How a run took over from one in which a miner was convicted."""

    # How many of each member's entries of that run stay in the model. None depends on a false message.
    kept: MemberCounts
    # The step from which the schedule goes on.
    first_step: U63


class WorkLog(Record, frozen=True, tag="work"):
    """What a client's task has done for its fee. The ledger pays by it, and the notaries check its counts."""

    auditors: Annotated[tuple[AuditorRecord, ...], Meta(max_length=MAX_AUDITORS)]
    # The budget reaches up to this step of the run.
    step_limit: U63
    # How many spot checks have been reported.
    audits: U32 = 0
    # Each member's entries in this run.
    entries: MemberCounts = ()
    # With full assurance, how many of those an auditor has replayed.
    replayed: MemberCounts = ()
    # The slots that had messages, and for how many of them each supervisor signed a ballot.
    balloted_slots: U32 = 0
    ballots: Annotated[tuple[tuple[NodeId, U32], ...], Meta(max_length=8 * MAX_MINERS)] = ()
    # When the first and the latest message reached the supervisors, by their own clocks.
    first_ms: U63 = 0
    last_ms: U63 = 0
    halt: Halt = ""
    # Whether a miner was convicted in this run, which must therefore be rolled back.
    is_void: bool = False
    rollback: Rollback | None = None
    # The entries that rollbacks have taken out of the model.
    discarded: U32 = 0
    # How many of each member's recorded iterations are not paid for yet, and the hash of the unanswered spot
    # checks that hold them back. `unchecked_work.py` has the rules.
    unchecked: MemberCounts = ()
    spot_checks_hash: Hash = ZERO_HASH


def read_count(counts: MemberCounts, member: int) -> int:
    return counts[member] if member < len(counts) else 0
