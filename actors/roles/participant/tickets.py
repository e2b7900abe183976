"""Holding tickets, applying for the seats that they win, and returning them."""

from functools import lru_cache
from typing import Literal

from actors.core.context import Context
from actors.core.wire import View
from actors.roles.participant.link import ChainLink
from actors.roles.participant.wallet import FEE_ATOMS, NodeWallet
from chain.crypto.bls import vrf_output
from chain.crypto.hashes import as_number
from chain.ledger.rules.tasks.draws import compute_similarity, count_rounds, may_apply
from chain.ledger.rules.tickets import is_called_on, is_within_limits, list_live
from chain.ledger.types.records import Ticket
from chain.ledger.types.task_record import Draw, DrawSeed, TaskRecord
from chain.ledger.types.transactions import BuyLimitedTickets, BuyTickets, JoinTask, ReturnTickets
from chain.storage import Table
from chain.task.spec.pricing import TicketLimits
from chain.task.spec.selection import Preferences, TicketRole, compute_rank, compute_vrf_input, is_selected

# A ticket bought after a task cannot serve it, so a node keeps some in hand.
TICKETS_HELD = 8

# Why a node holds no tickets: its whole site is leaving, or its operator wants fewer nodes of its role.
ExitReason = Literal["leaving", "retired"]
_EXITS = Table(b"t", bool)


class TicketHolder:
    """Buys one role's tickets for a node, and posts JOIN_TASK whenever a draw selects one of them."""

    def __init__(self, context: Context, link: ChainLink, wallet: NodeWallet, role: TicketRole) -> None:
        self._context, self._link, self._wallet, self._role = context, link, wallet, role
        self._prove = lru_cache(maxsize=256)(context.keys.prove_vrf)
        hardware = (0, 1) if context.setup.has_gpu else (1, 0)
        self.preferences = Preferences(cpu_or_gpu=hardware if role == "miner" else (0, 0))
        self._exits = set(_EXITS.list_keys(context.store))

    @property
    def is_buying(self) -> bool:
        return not self._exits

    def set_exit(self, reason: ExitReason, holds: bool) -> None:
        if holds:
            _EXITS.put(self._context.store, reason.encode(), True)
        else:
            _EXITS.delete(self._context.store, reason.encode())
        self._exits = set(_EXITS.list_keys(self._context.store))

    def follow(self, view: View) -> None:
        kept = self._return_unwanted(view)
        if self.is_buying:
            self._buy(view, kept)
        unfillable = set(view.unfillable_tasks)
        draws = (task.draw for task in view.tasks if task.draw)
        used = {application.ticket.id for draw in draws for application in draw.applications}
        for task in (task for task in view.tasks if task.id not in unfillable):
            if task.draw and task.draw.seed and self._role in dict(task.draw.wanted):
                self._apply(view, task, task.draw, task.draw.seed, used)

    def _return_unwanted(self, view: View) -> list[Ticket]:
        """Return every ticket if this node withdraws, or else those with old limits. Gives the others.

        Each goes alone, so that one which has a duty first holds up no other. A verifier does not wait to see
        its reveals in a block, since on an idle chain the return is what brings that block.
        """
        stated, wanted, kept = dict(view.ticket_limits), self._context.setup.limits or TicketLimits(), []
        for ticket in view.tickets:
            if self.is_buying and stated.get(ticket.id, TicketLimits()) == wanted:
                kept.append(ticket)
            elif not is_called_on(ticket, stated.get(ticket.id), view.tasks, ()):
                self._link.post(ReturnTickets((ticket.id,)))
        return kept

    def _buy(self, view: View, kept: list[Ticket]) -> None:
        params = self._context.params
        # Tickets bought together expire together, so their successors must have matured by then.
        horizon = view.head.tip.height + min(
            2 * params.ticket_maturity_blocks + 8, params.ticket_expiry_blocks // 2
        )
        held = sum(ticket.expiry_height > horizon for ticket in kept)
        if self._wallet.pending or held > TICKETS_HELD // 2:
            return
        price_atoms = view.head.ticket_price_atoms
        funds_atoms = sum(coin.atoms for _, coin in self._wallet.list_spendable(view)) - FEE_ATOMS
        count = min(TICKETS_HELD - held, funds_atoms // price_atoms, params.tickets_per_block)
        if count > 0 and self._context.throttle("buy", self._link.repost_ms):
            order = BuyTickets(self._role, self.preferences, self._context.keys.vrf_key, count, price_atoms)
            limits = self._context.setup.limits
            self._wallet.pay(view, BuyLimitedTickets(order, limits) if limits else order, count * price_atoms)

    def _apply(self, view: View, task: TaskRecord, draw: Draw, seed: DrawSeed, used: set[bytes]) -> None:
        """With the best ticket that is in no other draw, if there is one, since only one draw can take it."""
        params = self._context.params
        if not may_apply(task, draw, self._context.node, seed.hash):
            return
        rounds, selected = count_rounds(params, draw, view.head.clock_ms), []
        limits = dict(view.ticket_limits)
        willing = (ticket for ticket in view.tickets if is_within_limits(task, limits.get(ticket.id)))
        for ticket in list_live(willing, self._role, seed.height):
            proof = self._prove(compute_vrf_input(task.id, seed.hash, self._role, ticket.id))
            similarity, output = compute_similarity(task, ticket), vrf_output(proof)
            if is_selected(params, similarity, as_number(output), rounds):
                selected.append((ticket.id in used, compute_rank(similarity, output), ticket.id, proof))
        if selected:
            *_, ticket_id, proof = min(selected)
            used.add(ticket_id)
            self._link.post(JoinTask(task.id, ticket_id, seed.hash, proof))
