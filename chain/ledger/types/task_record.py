"""What the ledger remembers of a task."""

from typing import Any, Literal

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
from chain.task.spec.pricing import Offer
from chain.task.spec.selection import TicketRole

# A stranger with a fifth of the tickets has a majority of 7 custodians one time in 30.
MAX_CUSTODIANS = 7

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
    "history_withheld",
]


class TaskSeat(Record, frozen=True):
    """A node's place in a task, with the stake that it can lose there."""

    node: bytes
    role: TicketRole
    stake_atoms: int
    # A seat that forfeits anything earns nothing.
    forfeit_percent: int = 0
    # Why it no longer takes part. With no forfeit, that is only the supervisors' word.
    offence: str = ""


class DrawSeed(Record, frozen=True):
    """The hash that a draw runs on, and the block that gave it. Only tickets live by then take part."""

    hash: bytes
    height: int
    time_ms: int

    @property
    def seniority(self) -> tuple[int, bytes]:
        """A sort key. Under the first rules forks could give a draw several seeds, and the oldest counted.

        The lower hash settles a tie, as in the paper's "Shortening task wait time".
        """
        return self.time_ms, self.hash


class Application(Record, frozen=True):
    """An accepted JOIN_TASK. The ticket stays in the pool until it wins."""

    ticket: Ticket
    seed: DrawSeed
    vrf_output: bytes
    clock_ms: int


class Draw(Record, frozen=True):
    """An open call for ticket holders to fill some of a task's seats."""

    # How many seats of each role.
    wanted: tuple[tuple[TicketRole, int], ...]
    # None until the block that gives it is complete.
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


class Accusation(Record, frozen=True):
    """One iteration that auditors have called false, and who they are."""

    miner: bytes
    run: int
    number: int
    message: bytes
    is_only_validation: bool
    auditors: tuple[bytes, ...]
    is_upheld: bool = False


class Contract(Record, frozen=True, tag="contract"):
    """What the ledger keeps of a client's task in order to pay for it fairly."""

    # How many the client asked for.
    supervisors: int
    # Of the block that holds its payment.
    height: int
    # The part of the fee that was burnt at once.
    burnt_atoms: int
    # None for a malformed task.
    offer: Offer | None
    # Whether enough of the tickets would have taken it for it to win blocks.
    may_mine: bool = False
    # When the first seal reached the chain, and the latest one with new work.
    first_work_ms: int = 0
    last_work_ms: int = 0
    # The subsidies of its blocks, by miner. They are minted when it closes, and this then says how much was.
    claims: tuple[Output, ...] = ()
    accusations: tuple[Accusation, ...] = ()
    # The evaluators' conclusions from all rounds.
    conclusions: tuple[tuple[bytes, Conclusion], ...] = ()
    # The term of the standing task whose supervisors countersign its slots. It never changes, since only they
    # know which slots have been signed.
    notaries: bytes = b""
    # Those with whom the client may leave its test rows. There are none if too few could be drawn.
    custodians: tuple[bytes, ...] = ()


class Term(Record, frozen=True, tag="term"):
    """What the ledger keeps of one drawing of the standing task's members."""

    # How many were drawn.
    supervisors: int
    # Of the block that drew them.
    height: int
    # It mines no more, and stays open only while its supervisors are the notaries of some task.
    is_retired: bool = False


class TaskRecord(Record, frozen=True):
    """All that the ledger knows of a task, from its payment to its payouts."""

    # The ID of its PAY_FOR_TASK transaction.
    id: bytes
    client: bytes
    fee_atoms: int
    # None if the client posted a malformed one.
    definition: TaskDefinition | None
    phase: TaskPhase
    # Read `contract`, `term` and `supervisors` instead. The standing task's first term, and tasks of the
    # first rules, have only the number of supervisors here.
    order: int | Contract | Term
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
    # When the wait for the next MESSAGE_HISTORY began, or that for the charge, on the chain's clock.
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
    def contract(self) -> Contract | None:
        return self.order if isinstance(self.order, Contract) else None

    @property
    def custodians(self) -> tuple[bytes, ...]:
        return self.order.custodians if isinstance(self.order, Contract) else ()

    @property
    def supervisors(self) -> int:
        """How many the client asked for."""
        return self.order if isinstance(self.order, int) else self.order.supervisors

    @property
    def term(self) -> Term:
        """Only for the standing task."""
        return self.order if isinstance(self.order, Term) else Term(self.supervisors, 0)

    @property
    def standing_supervisors(self) -> tuple[bytes, ...]:
        """The standing task has no seats, so its supervisors are those who made its key, or are making it."""
        if not self.is_standing:
            return ()
        return (
            self.dkg_round.members
            if self.dkg_round
            else self.committees[0].members
            if self.committees
            else ()
        )

    @property
    def unburnt_fee_atoms(self) -> int:
        return self.fee_atoms - (self.order.burnt_atoms if isinstance(self.order, Contract) else 0)

    def with_contract(self, **changes: Any) -> "TaskRecord":
        """A copy with these fields of the contract changed, if it has one."""
        return (
            replace(self, order=replace(self.order, **changes)) if isinstance(self.order, Contract) else self
        )

    @property
    def terms(self) -> Assignment:
        """The assignment, for code that needs the task to have one."""
        if self.assignment is None:
            raise Invalid(Reason.WRONG_PHASE, "the task has no workers yet")
        return self.assignment

    @property
    def locked_atoms(self) -> int:
        # Before there were contracts, an application held its ticket.
        applications = self.draw.applications if self.draw and not self.contract else ()
        stakes = sum(seat.stake_atoms for seat in self.seats) + sum(
            a.ticket.stake_atoms for a in applications
        )
        return 0 if self.phase == "closed" else self.unburnt_fee_atoms + stakes

    def list_seated(self, role: TicketRole) -> list[bytes]:
        """The nodes of this role that still take part, sorted by ID."""
        return sorted({seat.node for seat in self.seats if seat.role == role and not seat.offence})

    def list_workers(self) -> list[bytes]:
        return [*self.list_seated("miner"), *self.list_seated("supervisor")]

    @property
    def parties(self) -> set[bytes]:
        """All for whom `is_party` holds."""
        first = (*self.assignment.miners, *self.assignment.auditors) if self.assignment else ()
        return {*first, *self.standing_supervisors, self.client, *(seat.node for seat in self.seats)}

    def is_party(self, node: bytes) -> bool:
        """Whether the node has a part in the task, and so may read its training data and its history."""
        if self.assignment and node in (*self.assignment.miners, *self.assignment.auditors):
            return True
        is_seated = node in self.standing_supervisors or any(seat.node == node for seat in self.seats)
        return is_seated or node == self.client

    def penalise(self, node: bytes, percent: int, offence: str) -> "TaskRecord":
        """The node's latest seat forfeits this much of its stake, unless it has lost more already.

        With 0 percent it is only dismissed.
        """
        seats = list(self.seats)
        for index in reversed(range(len(seats))):
            if seats[index].node == node:
                if seats[index].forfeit_percent < percent or not seats[index].offence:
                    seats[index] = replace(seats[index], forfeit_percent=percent, offence=offence)
                break
        return replace(self, seats=tuple(seats))
