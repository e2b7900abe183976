"""What the ledger remembers of a task."""

from typing import Literal

from msgspec.structs import replace

from chain.codec import Record
from chain.crypto.dkg import Deal
from chain.errors import Invalid, Reason
from chain.ledger.types.records import Ticket
from chain.ledger.types.transactions import Output
from chain.task.audit.conclusion import Conclusion
from chain.task.history.slots import Seal
from chain.task.spec.assignment import Assignment, Committee
from chain.task.spec.definition import TaskDefinition
from chain.task.spec.selection import TicketRole

TaskPhase = Literal["recruiting", "keying", "training", "evaluating", "settling", "closed"]
TaskOutcome = Literal[
    "",
    "evaluated",
    "diverged",
    "test_withheld",
    "test_mismatch",
    "unevaluated",
    "malformed",
    "data_mismatch",
    "expired",
    "stalled",
    "revoked",
    "interrupted",
]


class TaskSeat(Record, frozen=True):
    """A node's place in a task, with the stake that it can lose there."""

    node: bytes
    role: TicketRole
    stake_atoms: int
    # Any forfeit at all also takes the seat out of good standing, so that it earns nothing.
    forfeit_percent: int = 0
    offence: str = ""


class DrawSeed(Record, frozen=True):
    """The block whose hash a draw runs on. Only tickets that were live at its height take part."""

    hash: bytes
    height: int
    time_ms: int

    @property
    def seniority(self) -> tuple[int, bytes]:
        """A sort key. When forks give a task several definition blocks, the oldest counts.

        The lower hash settles a tie, as in the paper's "Shortening task wait time".
        """
        return self.time_ms, self.hash


class Application(Record, frozen=True):
    """An accepted JOIN_TASK. It holds the ticket, so that no other draw can take it until this one closes."""

    ticket: Ticket
    seed: DrawSeed
    vrf_output: bytes
    clock_ms: int


class Draw(Record, frozen=True):
    """An open call for ticket holders to fill some of a task's seats."""

    # How many seats of each role.
    wanted: tuple[tuple[TicketRole, int], ...]
    # The block in which the draw opens gives the seed, so it has none until that block is complete.
    seed: DrawSeed | None = None
    opened_ms: int = 0
    applications: tuple[Application, ...] = ()


class Complaint(Record, frozen=True):
    """A supervisor's claim that its DKG share is false. The dealer's `answer` publishes the true one."""

    dealer: bytes
    recipient: bytes
    answer: bytes | None = None


class DkgRound(Record, frozen=True):
    """One attempt by a task's supervisors to make their threshold key. It is also called a ceremony."""

    # The attempt's ID. Every step names it, so none can be replayed in a later attempt.
    ceremony: bytes
    members: tuple[bytes, ...]
    deadline_ms: int
    # By dealer.
    deals: tuple[tuple[bytes, Deal], ...] = ()
    complaints: tuple[Complaint, ...] = ()
    # The members who have posted DKG_SUCCESSFUL.
    successful: tuple[bytes, ...] = ()


class EvaluationRound(Record, frozen=True):
    """One panel of evaluators, with the digests that they commit to and the conclusions that they reveal."""

    round: int
    members: tuple[bytes, ...]
    deadline_ms: int
    is_revealing: bool = False
    digests: tuple[tuple[bytes, bytes], ...] = ()
    conclusions: tuple[tuple[bytes, Conclusion], ...] = ()


class TaskRecord(Record, frozen=True):
    """All that the ledger knows of a task, from its payment to its payouts."""

    # The ID of its PAY_FOR_TASK transaction.
    id: bytes
    client: bytes
    fee_atoms: int
    # None if the client posted a malformed one.
    definition: TaskDefinition | None
    phase: TaskPhase
    # How many the client asked for.
    supervisors: int
    seats: tuple[TaskSeat, ...] = ()
    # None until the first draw has filled the seats.
    assignment: Assignment | None = None
    draw: Draw | None = None
    dkg_round: DkgRound | None = None
    # The ceremonies that succeeded, and the committee that each one made.
    ceremonies: tuple[DkgRound, ...] = ()
    committees: tuple[Committee, ...] = ()
    failed_ceremonies: int = 0
    # The supervisors who have voted that the training data is false.
    data_mismatches: tuple[bytes, ...] = ()
    # The seal of the latest slot that the chain has recorded.
    history: Seal | None = None
    # When the wait for the next MESSAGE_HISTORY began, on the chain's clock.
    progress_ms: int = 0
    # How many blocks its training has won.
    blocks: int = 0
    recruitments: int = 0
    is_paused: bool = False
    pauses: int = 0
    # Workers who want to pause or to resume, with the time of each one's wish.
    considering: tuple[tuple[bytes, int], ...] = ()
    evaluation: EvaluationRound | None = None
    evaluation_rounds: int = 0
    conclusion: Conclusion | None = None
    # The evaluators who revealed that conclusion.
    agreeing: tuple[bytes, ...] = ()
    outcome: TaskOutcome = ""
    payouts: tuple[Output, ...] = ()

    @property
    def is_standing(self) -> bool:
        return self.assignment is not None and self.assignment.is_standing

    @property
    def terms(self) -> Assignment:
        """The assignment, for code that needs the task to have one."""
        if self.assignment is None:
            raise Invalid(Reason.WRONG_PHASE, "the task has no workers yet")
        return self.assignment

    @property
    def locked_atoms(self) -> int:
        applications = self.draw.applications if self.draw else ()
        stakes = sum(seat.stake_atoms for seat in self.seats) + sum(
            a.ticket.stake_atoms for a in applications
        )
        return 0 if self.phase == "closed" else self.fee_atoms + stakes

    def list_seated(self, role: TicketRole) -> list[bytes]:
        """The nodes of this role that have forfeited nothing, sorted by ID."""
        return sorted({seat.node for seat in self.seats if seat.role == role and not seat.forfeit_percent})

    def list_workers(self) -> list[bytes]:
        return [*self.list_seated("miner"), *self.list_seated("supervisor")]

    def is_party(self, node: bytes) -> bool:
        """Whether the node has a part in the task, and so may read its training data and its history."""
        if self.assignment and node in (*self.assignment.miners, *self.assignment.auditors):
            return True
        is_founder = self.is_standing and node in self.committees[0].members
        return is_founder or node == self.client or any(seat.node == node for seat in self.seats)

    def penalise(self, node: bytes, percent: int, offence: str) -> "TaskRecord":
        """The node's latest seat forfeits this much of its stake, unless it has lost more already."""
        seats = list(self.seats)
        for index in reversed(range(len(seats))):
            if seats[index].node == node:
                if seats[index].forfeit_percent < percent:
                    seats[index] = replace(seats[index], forfeit_percent=percent, offence=offence)
                break
        return replace(self, seats=tuple(seats))
