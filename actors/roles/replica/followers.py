"""Telling the other roles what the chain holds for them."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import islice

from msgspec.structs import replace

from actors.core.context import Context
from actors.core.patches import TaskPatch, abridge_for_miners, make_patch
from actors.core.wire import MAX_VIEW_COINS, Candidate, Contender, Follow, Template, Tip, View
from actors.roles.replica.candidates import find_verified_block
from actors.roles.replica.chain_store import ChainStore, read_first_height
from actors.roles.replica.mempool import Mempool
from actors.roles.replica.upgrading import PendingUpgrade, find_pending_upgrade
from chain.codec import encode
from chain.crypto.signed import Signed
from chain.errors import Invalid, Reason
from chain.ledger.rules.tasks.draws import is_fillable
from chain.ledger.rules.tasks.succession import needs_new_term
from chain.ledger.state.tables import (
    CLOSED_TASKS,
    COINS,
    OPEN_TASKS,
    SUMMONSES,
    TICKET_LIMITS,
    TICKETS,
    VERIFICATIONS,
    list_coins,
    read_task_version,
)
from chain.ledger.types.records import Ticket
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import (
    CheckpointVote,
    MessageHistory,
    Transaction,
    UpgradeVote,
)
from chain.storage import Overlay, ReadableStore
from chain.task.spec.selection import TicketRole

LEASE_MS = 10_000
MAX_FOLLOWERS = 4_096
# A client counts on a ticket only if the open draws leave one. But draws that never fill must not stop it.
_MAX_RIVAL_DRAWS = 3
_PURSE_KEY_BYTES = len(COINS.prefix) + 33


@dataclass(frozen=True)
class Follower:
    """One role's subscription to this replica: what it asked for, and when that lapses."""

    request: Follow
    until_ms: int


class Followers:
    """The roles that follow this replica. Each gets a view at every new tip, and miners get templates too."""

    def __init__(self, context: Context, chain: ChainStore, mempool: Mempool) -> None:
        self._context, self._chain, self._mempool = context, chain, mempool
        self._followers: dict[bytes, Follower] = {}
        self._template: Template | None = None
        self._upgrade: PendingUpgrade | None = None
        self._shown_tip = b""
        # For miners and for the others: the open tasks at that tip, and their changes since the one before.
        self._shown: dict[bool, dict[bytes, TaskRecord]] = {False: {}, True: {}}
        self._patches: dict[bool, dict[bytes, TaskPatch]] = {}
        self._next_template_ms = 0
        self.is_template_stale = True

    def add(self, node: bytes, request: Follow) -> None:
        if node not in self._followers and len(self._followers) >= MAX_FOLLOWERS:
            self._end_leases()
            if len(self._followers) >= MAX_FOLLOWERS:
                return
        self.act()
        is_new = node not in self._followers
        self._followers[node] = Follower(request, self._context.now_ms + LEASE_MS)
        is_current = request.tip == self._shown_tip
        news = Tip(self._chain.head) if is_current else self._make_view(node, request, self._context.store)
        self._context.send([node], news)
        template = self._template
        if request.is_miner and template and (is_new or not is_current or len(template.transactions) < 64):
            self._context.send([node], template)

    def dismiss_all_but(self, node: bytes | None) -> None:
        self._followers = {key: it for key, it in self._followers.items() if key == node}

    def add_upgrade_vote(self, vote: Signed[UpgradeVote]) -> None:
        self.act()
        if self._upgrade is None:
            raise Invalid(Reason.NOT_ASKED)
        before = self._upgrade.transaction
        self._upgrade.add_vote(vote)
        self.is_template_stale |= self._upgrade.transaction is not before

    def has_upgrade_vote(self, vote_id: bytes) -> bool:
        return self._upgrade is not None and self._upgrade.has_vote(vote_id)

    def announce(self, candidate: Candidate) -> None:
        verification = candidate.verification
        self._context.send([node for node in verification.verifiers if node in self._followers], candidate)
        miners = [node for node, it in self._followers.items() if it.request.is_miner]
        self._context.send(miners, Contender(candidate.header, candidate.task.id, verification))

    def act(self) -> None:
        context = self._context
        if self._shown_tip != self._chain.head.tip.hash:
            self._end_leases()
            self._read_tip()
            self._send_views()
            self.is_template_stale, self._next_template_ms = True, 0
        if self.is_template_stale and context.has_reached(self._next_template_ms):
            self._send_template()

    def _send_views(self) -> None:
        """Send every follower its view.

        The step's writes to coins are first sorted by owner, so that no view has to search all of them.
        """
        purses = {COINS.prefix + node: Overlay(self._context.setup.store) for node in self._followers}
        for key, value in self._context.store.writes.items():
            if purse := purses.get(key[:_PURSE_KEY_BYTES]):
                purse.writes[key] = value
        for node, follower in self._followers.items():
            view = self._make_view(node, follower.request, purses[COINS.prefix + node])
            patches = self._patches[follower.request.is_miner]
            whole = tuple(task for task in view.tasks if task.id not in patches)
            self._context.send([node], replace(view, tasks=whole, patches=tuple(patches.values())))

    def _end_leases(self) -> None:
        now_ms = self._context.now_ms
        self._followers = {node: it for node, it in self._followers.items() if it.until_ms > now_ms}

    def _read_tip(self) -> None:
        store, tip = self._context.store, self._chain.head.tip
        self._shown_tip = tip.hash
        self._open_ids = set(OPEN_TASKS.list_keys(store))
        self._upgrade = upgrade = find_pending_upgrade(self._context)
        # Tasks of older rules are hidden, but not shown as closed before they are. If others went on under
        # the old rules instead, a client who had already posted its task again would pay for it twice.
        self._tasks = upgrade.terms if upgrade else tuple(OPEN_TASKS.values(store))
        # Every follower has had the last tip's tasks, so one patch for each task serves all of a kind.
        for is_miner, tasks in ((False, self._tasks), (True, tuple(map(abridge_for_miners, self._tasks)))):
            before, self._shown[is_miner] = self._shown[is_miner], {task.id: task for task in tasks}
            self._patches[is_miner] = {
                it.id: make_patch(before[it.id], it) for it in tasks if it.id in before
            }
        self._verifications = VERIFICATIONS.values(store)
        self._tickets: dict[bytes, list[Ticket]] = defaultdict(list)
        live: Counter[tuple[TicketRole, bytes]] = Counter()
        self._has_young_tickets = False
        for ticket in TICKETS.values(store):
            self._tickets[ticket.owner].append(ticket)
            live[ticket.role, ticket.owner] += ticket.live_height <= tip.height + 1
            self._has_young_tickets |= ticket.live_height > tip.height + 1
        tickets = [ticket for held in self._tickets.values() for ticket in held]
        # Only a checkpoint block can draw one, so blocks are wanted until then.
        self._needs_new_term = needs_new_term(self._tasks, tickets, tip.height)
        self._unfillable = tuple(
            task.id
            for task in self._tasks
            if task.draw
            and task.draw.seed
            and not task.seats
            and not is_fillable(store, tickets, task, task.draw.seed)
        )
        unfillable = set(self._unfillable)
        open_draws = (task.draw for task in self._tasks if task.draw and task.id not in unfillable)
        draws = Counter(role for draw in open_draws for role, _ in draw.wanted)
        free = (role for (role, _), count in live.items() if count > min(draws[role], _MAX_RIVAL_DRAWS))
        self._free_holders = tuple(Counter(free).items())

    def _make_view(self, node: bytes, request: Follow, purse: ReadableStore) -> View:
        store = self._context.store
        closed = list(filter(None, (CLOSED_TASKS.get(store, task) for task in request.closed_tasks)))
        known = self._open_ids | {task.id for task in closed}
        tickets = tuple(self._tickets.get(node, ()))
        return View(
            head=self._chain.head,
            coins=tuple(islice(list_coins(purse, node), MAX_VIEW_COINS)),
            tickets=tickets,
            ticket_limits=tuple(
                (it.id, limits) for it in tickets if (limits := TICKET_LIMITS.get(store, it.id))
            ),
            summonses=tuple(summons for _, summons in SUMMONSES.items(store, node)),
            tasks=(*self._shown[request.is_miner].values(), *closed),
            missing_tasks=tuple(task for task in request.closed_tasks if task not in known),
            verifications=tuple(
                verification for verification in self._verifications if node in verification.verifiers
            ),
            free_holders=self._free_holders,
            unfillable_tasks=self._unfillable,
            rules_version=self._context.rules.version,
            upgrade_seats=self._upgrade.seats if self._upgrade else (),
            closed_versions=tuple((task.id, read_task_version(store, task.id)) for task in closed),
        )

    def _send_template(self) -> None:
        context, upgrade = self._context, self._upgrade
        # A snapshot lacks its block's approval, which the next block must hold.
        is_snapshot = self._chain.head.tip.height == read_first_height(context.store) - 1 > 0
        if is_snapshot or (upgrade and upgrade.transaction is None):
            self._template, self.is_template_stale = None, False
            return
        first = (upgrade.transaction,) if upgrade and upgrade.transaction else ()
        rest, reward = self._mempool.fill_block(sum(len(encode(it)) for it in first))
        transactions = (*first, *rest)
        has_tasks = self._needs_new_term or any(not task.is_standing for task in self._tasks)
        needs_seed = any(task.draw and task.draw.seed is None for task in self._tasks)
        is_urgent = needs_seed or self._has_young_tickets or any(map(self._waits_for_block, transactions))
        payloads = (transaction.body.payload for transaction in transactions)
        ended = tuple(
            it.task for it in payloads if isinstance(it, MessageHistory) and it.seal.task_state.ending
        )
        self._template = Template(
            self._shown_tip,
            context.now_ms,
            transactions,
            reward,
            has_tasks or is_urgent,
            ended,
            not is_urgent,
        )
        context.send([node for node, it in self._followers.items() if it.request.is_miner], self._template)
        # A larger template costs more to send and to hash, so it is sent less often.
        self.is_template_stale, self._next_template_ms = False, context.now_ms + 20 + len(transactions) // 4

    def _waits_for_block(self, transaction: Transaction) -> bool:
        """Whether a transaction is a reason to mine.

        Those that mining itself gives rise to are not, or an idle network would never rest.
        """
        payload = transaction.body.payload
        if isinstance(payload, MessageHistory):
            return not self._context.genesis.is_standing(payload.task)
        return not isinstance(payload, CheckpointVote) and find_verified_block(transaction) is None
