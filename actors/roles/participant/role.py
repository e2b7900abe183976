"""The common frame of the roles that follow the chain."""

import logging
from abc import abstractmethod
from collections.abc import Iterable
from heapq import nlargest
from typing import ClassVar, Generic, Protocol, TypeVar

from actors.core import wire
from actors.core.context import Context, RoleSetup
from actors.core.enrolment import Enroller
from actors.core.role import Role
from actors.roles.participant.link import ChainLink
from actors.roles.participant.tickets import TICKETS_HELD, ExitReason, TicketHolder
from actors.roles.participant.wallet import FEE_ATOMS, NodeWallet
from actors.roles.participant.weights import serve_weights, take_weight
from chain.codec import Record
from chain.errors import Invalid
from chain.ledger.rules.tasks.payouts import compute_payouts
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import (
    MAX_INPUTS,
    AnswerSummons,
    ChargeForTask,
    Output,
    Transaction,
    Transfer,
)
from chain.storage import Table
from chain.task.spec import selection

logger = logging.getLogger(__name__)

_DUTY_INTERVAL_MS = 500
_FEES_KEPT = 1_000
# How long, on the chain's clock, a closed task's result is kept for a client who has not fetched it.
_RETENTION_MS = 7 * 24 * 3_600_000
# A session's own records are filed under this prefix and its ID, so they are erased together.
SESSION_PREFIX = b"S"
_SESSIONS = Table(b"L", bytes)


class Retention:
    """Until when a closed task's result is kept. It is stored, or each restart would begin the wait again."""

    def __init__(self, context: Context, session: bytes) -> None:
        self._store, self._until = context.store, Table(SESSION_PREFIX + session + b"~", int)

    def end(self) -> None:
        self._until.put(self._store, b"", -1)

    def is_over(self, clock_ms: int) -> bool:
        until_ms = self._until.get(self._store, b"")
        if until_ms is None:
            self._until.put(self._store, b"", clock_ms + _RETENTION_MS)
        return until_ms is not None and clock_ms > until_ms


class Duties(Record, frozen=True):
    """What a node would leave undone if it stopped now."""

    is_buying: bool
    tickets: int
    # Payments on their way, and summonses that it has yet to answer.
    transactions: int
    # The open tasks in which it has a part or keeps test rows, without the standing task's terms.
    tasks: tuple[bytes, ...]
    # The closed tasks whose results it keeps for their clients or, as a client, has yet to fetch.
    results: tuple[bytes, ...]


class Session(Protocol):
    """A role's part in one task, from when it has workers until the role has nothing left to do for it.

    `follow` sees the views of the chain, `receive` the task's messages, and `act` runs at every step.
    """

    task: TaskRecord

    def follow(self, view: wire.View) -> None: ...

    def receive(self, sender: bytes, message: wire.InSession) -> None: ...

    def act(self) -> None: ...

    def is_finished(self, view: wire.View) -> bool: ...


S = TypeVar("S", bound=Session)


class Participant(Role, Generic[S]):
    """The base of every role that follows a replica. It has a wallet, and a session for each of its tasks."""

    # The kind of ticket that this role buys. A client buys none.
    ticket_role: ClassVar[selection.TicketRole | None] = None

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.link = ChainLink(self.context, is_miner=self.ticket_role == "miner")
        self.wallet = NodeWallet(self.context, self.link)
        self.tickets = self.ticket_role and TicketHolder(
            self.context, self.link, self.wallet, self.ticket_role
        )
        self._enroller = Enroller(self.context, self.ticket_role or "client")
        self.sessions: dict[bytes, S] = {}
        # The task of each session that has records in the store, running or not.
        self._stored = dict(_SESSIONS.items(self.context.store))

    @abstractmethod
    def open_session(self, task: TaskRecord) -> S | None:
        """This node's part in a task that has its workers, if it has one."""

    def list_watched(self) -> Iterable[bytes]:
        """The tasks to keep hearing of once they are closed."""
        return self._stored.values()

    def set_exit(self, reason: ExitReason, holds: bool) -> None:
        """The operator's order to return all tickets and buy none, or its end. It outlasts a restart."""
        if self.tickets:
            self.tickets.set_exit(reason, holds)
            self.link.has_news = True

    def read_duties(self) -> Duties | None:
        """None until it has heard from a replica."""
        view, node = self.link.view, self.context.node
        if view is None:
            return None
        tasks, kept = [task for task in view.tasks if not task.is_standing], set(self._stored.values())
        serves = (it for it in tasks if it.phase != "closed" and (it.is_party(node) or node in it.custodians))
        return Duties(
            is_buying=bool(self.tickets and self.tickets.is_buying),
            tickets=len(view.tickets),
            transactions=len(self.wallet.pending) + len(view.summonses),
            tasks=tuple(task.id for task in serves),
            results=tuple(task.id for task in tasks if task.phase == "closed" and task.id in kept),
        )

    def pay_out(self, to: bytes) -> Transaction | None:
        """Send what this node can spare, if anything. While it buys tickets, it keeps the price of a hand."""
        view = self.link.view
        if view is None:
            return None
        kept_atoms = (
            TICKETS_HELD * view.head.ticket_price_atoms + _FEES_KEPT * FEE_ATOMS
            if self.tickets and self.tickets.is_buying
            else 0
        )
        coins = nlargest(MAX_INPUTS, (coin.atoms for _, coin in self.wallet.list_spendable(view)))
        atoms = sum(coins) - kept_atoms - FEE_ATOMS
        return self.wallet.pay(view, Transfer(), 0, (Output(to, atoms),)) if atoms >= FEE_ATOMS else None

    def forward(self, transaction: Transaction) -> None:
        """Send the replicas a transaction that the operator signed with another key, such as an invite's."""
        self.context.send(self.context.setup.replicas, wire.Submit((transaction,)))

    def receive(self, sender: bytes, message: wire.Message) -> None:
        if isinstance(message, wire.InSession):
            if session := self.sessions.get(message.session):
                session.receive(sender, message)
        elif isinstance(message, wire.View | wire.Tip):
            self.link.receive(sender, message)
        elif isinstance(message, wire.Refusal) and sender == self.link.replica:
            self.take_refusal(message)
        elif isinstance(message, wire.Enrolled):
            self._enroller.receive(sender)
        elif isinstance(message, wire.WeightData):
            take_weight(self.context, message.data)
        elif isinstance(message, wire.WantWeights):
            task = self.link.view.find_task(message.task) if self.link.view else None
            if task and self.may_read_weights(task, sender):
                serve_weights(self.context, task, sender, message.hashes)

    def may_read_weights(self, task: TaskRecord, node: bytes) -> bool:
        """A client's own model may be as private as its data."""
        return task.is_party(node)

    def take_refusal(self, refusal: wire.Refusal) -> None:
        self.wallet.release(refusal.transaction)

    def act(self) -> None:
        view = self.link.view
        if view and (self.context.throttle("duties", _DUTY_INTERVAL_MS) or self.link.has_news):
            self.link.has_news = False
            self.follow(view)
            self.link.watched = tuple(sorted(set(self.list_watched())))[:1_024]
        self.link.act()
        self._enroller.act()
        for session in self.sessions.values():
            try:
                session.act()
            except Invalid as error:
                # Such as a stored slot whose committee a lagging replica has yet to hear of.
                logger.warning("%s cannot act on a task yet: %s", type(self).__name__, error)

    def follow(self, view: wire.View) -> None:
        """Do what the chain asks of this node now."""
        self.wallet.follow(view)
        if self.tickets:
            self.tickets.follow(view)
        for summons in view.summonses:
            self.link.post(AnswerSummons(summons.task))
        self._drop_orphaned_terms(view)
        for task in view.tasks:
            self._follow_task(view, task)
            if task.phase == "settling" and task.is_party(self.context.node):
                self._charge(view, task)

    def _drop_orphaned_terms(self, view: wire.View) -> None:
        """A term whose block a fork has replaced will never be seen closed."""
        for session_id, task_id in list(self._stored.items()):
            session = self.sessions.get(session_id)
            is_orphaned = self.context.genesis.is_standing(task_id) and task_id in view.missing_tasks
            # A replica that merely lags lacks the term too, but has nothing final above it.
            if is_orphaned and session and view.head.checkpoint_height >= session.task.term.height:
                self._close_session(session_id)

    def _follow_task(self, view: wire.View, task: TaskRecord) -> None:
        """Open, update or close this node's session for a task.

        A fork may take a task's seats back for a while. The session goes on meanwhile, so that its work is
        not lost, and is dropped only if the task closes or is seated differently.
        """
        session_id = task.assignment.session if task.assignment else None
        if session_id is None and task.phase != "closed":
            return
        for stale in [
            key for key, task_id in self._stored.items() if task_id == task.id and key != session_id
        ]:
            self._close_session(stale)
        if session_id is None:
            return
        is_known = task.phase != "closed" or session_id in self._stored
        if session_id not in self.sessions and is_known and (opened := self.open_session(task)):
            self.sessions[session_id], self._stored[session_id] = opened, task.id
            _SESSIONS.put(self.context.store, session_id, task.id)
        if session := self.sessions.get(session_id):
            session.task = task
            session.follow(view)
        if session_id in self._stored and (session.is_finished(view) if session else task.phase == "closed"):
            self._close_session(session_id)

    def _close_session(self, session_id: bytes) -> None:
        self.sessions.pop(session_id, None)
        del self._stored[session_id]
        _SESSIONS.delete(self.context.store, session_id)
        self.context.erase(SESSION_PREFIX + session_id)
        self.context.evict_packets(session_id)

    def _charge(self, view: wire.View, task: TaskRecord) -> None:
        """Post CHARGE_FOR_TASK.

        The evaluators go first, but any party may step in: the rules fix the amounts.
        """
        is_overdue = self.context.throttle(("charge", task.id), self.link.repost_ms) > 1
        if self.context.node in task.agreeing or not task.agreeing or is_overdue:
            self.link.post(ChargeForTask(task.id), compute_payouts(self.context.params, task))
