"""Tickets: buying them, their price, and their end (the paper's "Staking").

Work is drawn by ticket and not by node, so an attacker gains nothing by making many keys.
"""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from chain.crypto import bls
from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import COINS, OPEN_TASKS, TICKET_LIMITS, TICKETS, VERIFICATIONS, refund_key
from chain.ledger.types.records import Coin, Ticket, Verification
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import BuyTickets, Transaction
from chain.params import Params
from chain.storage import ReadableStore
from chain.task.spec.pricing import TicketLimits
from chain.task.spec.selection import TicketRole


def process_buy_tickets(
    ledger: Ledger, transaction: Transaction, order: BuyTickets, limits: TicketLimits | None = None
) -> int:
    """Returns the stake."""
    params = ledger.params
    require(order.price_atoms == ledger.head.ticket_price_atoms, Reason.WRONG_TICKET_PRICE)
    ledger.tickets_bought += order.count
    require(ledger.tickets_bought <= params.tickets_per_block, Reason.TOO_MANY_TICKETS)
    require(bls.is_usable_key(order.vrf_key), Reason.BAD_KEY)
    live_height = ledger.height + params.ticket_maturity_blocks
    for index in range(order.count):
        ticket = Ticket(
            id=hash_of("ticket", transaction.id, index),
            owner=transaction.signer,
            role=order.role,
            preferences=order.preferences,
            vrf_key=order.vrf_key,
            stake_atoms=order.price_atoms,
            live_height=live_height,
            expiry_height=live_height + params.ticket_expiry_blocks,
        )
        TICKETS.put(ledger.state, ticket.id, ticket)
        if limits:
            TICKET_LIMITS.put(ledger.state, ticket.id, limits)
    return order.count * order.price_atoms


def process_return_tickets(ledger: Ledger, holder: bytes, ticket_ids: Sequence[bytes]) -> None:
    tasks, verifications = OPEN_TASKS.values(ledger.state), VERIFICATIONS.values(ledger.state)
    for ticket_id in ticket_ids:
        ticket = TICKETS.get(ledger.state, ticket_id)
        if ticket is None or ticket.owner != holder:
            raise Invalid(Reason.UNKNOWN_TICKET)
        is_free = not is_called_on(ticket, TICKET_LIMITS.get(ledger.state, ticket.id), tasks, verifications)
        require(is_free, Reason.WRONG_PHASE, "the ticket has a duty first")
        remove_ticket(ledger, ticket)
        # Otherwise the same coins could buy tickets just for each draw, or swing the price for nothing.
        free_height = ticket.live_height + ledger.params.checkpoint_blocks
        COINS.put(ledger.state, refund_key(holder, ticket.id), Coin(ticket.stake_atoms, free_height))


def is_called_on(
    ticket: Ticket,
    limits: TicketLimits | None,
    tasks: Iterable[TaskRecord],
    verifications: Iterable[Verification],
) -> bool:
    """Whether a block or a draw waits for this ticket. Returning it now would be a way around the fine."""
    for task in tasks:
        draw = task.draw
        is_asked = (
            draw and draw.seed and ticket.role in dict(draw.wanted) and ticket.live_height <= draw.seed.height
        )
        if is_asked and is_within_limits(task, limits):
            return True
    return any(
        ticket.owner not in it.answered and any(seat.ticket == ticket.id for seat in it.seats)
        for it in verifications
    )


def list_live(tickets: Iterable[Ticket], role: TicketRole, height: int) -> list[Ticket]:
    return [ticket for ticket in tickets if ticket.role == role and ticket.live_height <= height]


def is_within_limits(task: TaskRecord, limits: TicketLimits | None) -> bool:
    offer = task.contract.offer if task.contract else None
    return offer is None or offer.is_within(limits or TicketLimits())


def takes_task(state: ReadableStore, ticket: Ticket, task: TaskRecord) -> bool:
    return is_within_limits(task, TICKET_LIMITS.get(state, ticket.id))


def remove_ticket(ledger: Ledger, ticket: Ticket) -> None:
    """Take a ticket out of the pool for good. The caller accounts for its stake."""
    TICKETS.delete(ledger.state, ticket.id)
    if TICKET_LIMITS.get(ledger.state, ticket.id):
        TICKET_LIMITS.delete(ledger.state, ticket.id)


def end_ticket(ledger: Ledger, ticket: Ticket, forfeit_percent: int = 0) -> None:
    """Remove a ticket and refund its stake. Any forfeit goes into the next reward to be paid."""
    forfeit_atoms = ticket.stake_atoms * forfeit_percent // 100
    remove_ticket(ledger, ticket)
    ledger.refund(ticket.owner, ticket.stake_atoms - forfeit_atoms, ticket.id)
    ledger.head = replace(ledger.head, forfeit_atoms=ledger.head.forfeit_atoms + forfeit_atoms)


def advance_tickets(ledger: Ledger) -> None:
    """Refund the tickets that have expired, and set the price for the next block."""
    pool = 0
    for ticket in TICKETS.values(ledger.state):
        if ticket.expiry_height <= ledger.height:
            end_ticket(ledger, ticket)
        else:
            pool += 1
    head, params = ledger.head, ledger.params
    price = compute_ticket_price(
        params, ledger.height + 1, head.ticket_price_atoms, head.previous_ticket_pool, pool, head.supply_atoms
    )
    is_boundary = (ledger.height + 1) % params.ticket_price_blocks == 0
    previous_pool = pool if is_boundary else head.previous_ticket_pool
    ledger.head = replace(head, ticket_price_atoms=price, previous_ticket_pool=previous_pool)


def compute_ticket_price(
    params: Params, height: int, price_atoms: int, previous_pool: int, pool: int, supply_atoms: int
) -> int:
    """Decred's algorithm (DCP-0001): the price follows the pool's growth and its distance from target."""
    if height < params.ticket_price_first_height:
        return params.min_ticket_atoms
    if height % params.ticket_price_blocks or not previous_pool:
        return price_atoms
    price_atoms = price_atoms * pool * pool // (previous_pool * params.ticket_pool_size)
    return max(min(price_atoms, supply_atoms // params.ticket_price_ceiling_divisor), params.min_ticket_atoms)
