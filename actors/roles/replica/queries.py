"""Questions about a stored chain. They read a running replica's store and a stopped one's alike."""

from collections import Counter, defaultdict
from itertools import islice
from typing import Literal

from actors.roles.replica.activity import BlockActivity, find_first_height, read_activity
from actors.roles.replica.chain_store import read_active_block
from chain.codec import Record
from chain.ledger.state.tables import (
    CLOSED_TASKS,
    OPEN_TASKS,
    SUMMONSES,
    TICKETS,
    find_task,
    list_coins,
    read_head,
    read_rules_version,
    read_task_version,
)
from chain.ledger.types.block import VerifiedBlock
from chain.ledger.types.records import ChainHead, Ticket
from chain.ledger.types.task_record import TaskRecord, TaskSeat
from chain.ledger.types.transactions import Transaction
from chain.params import COIN
from chain.storage import ReadableStore


class Balance(Record, frozen=True):
    """What one node owns, by whether it can be spent now."""

    spendable_atoms: int
    # Block rewards that are still too young to spend.
    immature_atoms: int
    # In tickets, seats, summonses and the fees of open tasks.
    staked_atoms: int


class Stake(Record, frozen=True):
    """What one node has at risk."""

    node: bytes
    roles: tuple[str, ...]
    tickets: int
    live_tickets: int
    ticket_atoms: int
    seats: int
    seat_atoms: int
    # Held back from closed tasks until it answers their summonses.
    summoned_atoms: int


def query_head(store: ReadableStore) -> ChainHead:
    return read_head(store)


def query_blocks(store: ReadableStore, first: int, count: int) -> list[VerifiedBlock]:
    return list(filter(None, (read_active_block(store, height) for height in range(first, first + count))))


def query_payment(
    store: ReadableStore, payment: Transaction, final_height: int
) -> Literal["mined", "displaced", "absent"]:
    """Whether the chain holds a payment, or another transaction that spends one of its coins, or neither.

    `final_height` is that of a checkpoint at which the coins were unspent, so only later blocks are read.
    """
    inputs = set(payment.body.inputs)
    for height in range(read_head(store).tip.height, final_height, -1):
        for stored in query_blocks(store, height, 1):
            for transaction in stored.block.transactions:
                if not inputs.isdisjoint(transaction.body.inputs):
                    return "mined" if transaction.id == payment.id else "displaced"
    return "absent"


def query_task(store: ReadableStore, task_id: bytes) -> TaskRecord | None:
    return find_task(store, task_id)


def query_task_version(store: ReadableStore, task_id: bytes) -> int:
    return read_task_version(store, task_id)


def query_rules_version(store: ReadableStore) -> int:
    return read_rules_version(store)


def query_tasks(store: ReadableStore) -> list[TaskRecord]:
    return [*OPEN_TASKS.values(store), *CLOSED_TASKS.values(store)]


def query_open_tasks(store: ReadableStore) -> list[TaskRecord]:
    return OPEN_TASKS.values(store)


def query_task_page(store: ReadableStore, first: int, count: int) -> tuple[int, list[TaskRecord]]:
    """How many tasks there are, and some of them: open ones first, then the latest."""
    ranked = sorted(
        (task.phase == "closed", task.is_standing, -(find_first_height(store, task) or 0), task.id)
        for table in (OPEN_TASKS, CLOSED_TASKS)
        for _, task in table.items(store)
    )
    return len(ranked), list(filter(None, (find_task(store, it[-1]) for it in ranked[first : first + count])))


def query_activity(store: ReadableStore, task_id: bytes) -> list[BlockActivity]:
    task = find_task(store, task_id)
    return read_activity(store, task) if task else []


def query_blacklist(store: ReadableStore) -> list[tuple[bytes, TaskSeat]]:
    """Each seat that forfeited stake, with the ID of its task. The latest first."""
    found = [
        (find_first_height(store, task) or 0, task.id, seat)
        for table in (OPEN_TASKS, CLOSED_TASKS)
        for _, task in table.items(store)
        for seat in task.seats
        if seat.forfeit_percent
    ]
    return [(task_id, seat) for _, task_id, seat in sorted(found, key=lambda it: -it[0])]


def _list_held_tickets(task: TaskRecord) -> list[Ticket]:
    """Before there were contracts, an application took its ticket out of the pool."""
    return [it.ticket for it in task.draw.applications] if task.draw and not task.contract else []


def query_stakes(store: ReadableStore) -> list[Stake]:
    height = read_head(store).tip.height
    held: dict[bytes, tuple[list[Ticket], list[TaskSeat]]] = defaultdict(lambda: ([], []))
    for ticket in TICKETS.values(store):
        held[ticket.owner][0].append(ticket)
    for task in OPEN_TASKS.values(store):
        for ticket in _list_held_tickets(task):
            held[ticket.owner][0].append(ticket)
        for seat in task.seats:
            held[seat.node][1].append(seat)
    summoned = Counter[bytes]()
    for summons in SUMMONSES.values(store):
        summoned[summons.node] += summons.stake_atoms
        held.setdefault(summons.node, ([], []))
    return [
        Stake(
            node=node,
            roles=tuple(sorted({it.role for it in tickets} | {it.role for it in seats})),
            tickets=len(tickets),
            live_tickets=sum(ticket.live_height <= height + 1 for ticket in tickets),
            ticket_atoms=sum(ticket.stake_atoms for ticket in tickets),
            seats=len(seats),
            seat_atoms=sum(seat.stake_atoms for seat in seats),
            summoned_atoms=summoned[node],
        )
        for node, (tickets, seats) in held.items()
    ]


def query_tickets(store: ReadableStore) -> list[Ticket]:
    return TICKETS.values(store)


def query_balances(store: ReadableStore, owners: tuple[bytes, ...]) -> list[Balance]:
    height, staked = read_head(store).tip.height, dict.fromkeys(owners, 0)
    stakes = [(ticket.owner, ticket.stake_atoms) for ticket in TICKETS.values(store)]
    for task in OPEN_TASKS.values(store):
        stakes += [
            (task.client, task.unburnt_fee_atoms),
            *((seat.node, seat.stake_atoms) for seat in task.seats),
        ]
        stakes += [(ticket.owner, ticket.stake_atoms) for ticket in _list_held_tickets(task)]
    stakes += [(summons.node, summons.stake_atoms) for summons in SUMMONSES.values(store)]
    for owner, atoms in stakes:
        staked[owner] = staked.get(owner, 0) + atoms
    balances = []
    for owner in owners:
        coins = [coin for _, coin in list_coins(store, owner)]
        immature = sum(coin.atoms for coin in coins if coin.spendable_height > height + 1)
        balances.append(Balance(sum(coin.atoms for coin in coins) - immature, immature, staked[owner]))
    return balances


def query_stakeholders(store: ReadableStore, nodes: tuple[bytes, ...]) -> tuple[bytes, ...]:
    """Those of the nodes that have a ticket, a part in an open task, or a tenth of a coin."""
    known = {ticket.owner for ticket in TICKETS.values(store)}.union(
        *(task.parties for task in OPEN_TASKS.values(store))
    )
    return tuple(
        node
        for node in nodes
        if node in known or sum(coin.atoms for _, coin in islice(list_coins(store, node), 64)) >= COIN // 10
    )
