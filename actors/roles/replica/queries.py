"""Questions about a stored chain. They read a running replica's store and a stopped one's alike."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from heapq import nlargest
from typing import Literal

from actors.roles.replica.activity import BlockActivity, find_first_height, read_activity
from actors.roles.replica.chain_store import read_active_block, read_first_height, read_genesis
from chain.codec import Record
from chain.ledger.rules.tasks.payouts import compute_forfeit, compute_returned_stakes
from chain.ledger.state.tables import (
    CLOSED_TASKS,
    OPEN_TASKS,
    STAND_INS,
    SUMMONSES,
    TICKETS,
    find_task,
    list_coins,
    read_head,
    read_rules_version,
    read_task_version,
)
from chain.ledger.types.block import VerifiedBlock
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.records import ChainHead, Coin, Ticket
from chain.ledger.types.task_record import TaskRecord, TaskSeat
from chain.ledger.types.transactions import OutPoint, Transaction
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


class Earnings(Record, frozen=True):
    """What some workers have been paid, and have lost."""

    # The closed tasks in which one of them had a seat, and their shares of those tasks' fees and subsidies.
    tasks: int
    task_atoms: int
    forfeited_atoms: int
    # How many of the latest blocks were read, and what the coinbases of those paid them.
    recent_blocks: int
    recent_block_atoms: int


def _require_genesis(store: ReadableStore) -> Genesis:
    genesis = read_genesis(store)
    if genesis is None:
        raise LookupError("this store has no genesis block")
    return genesis


def query_head(store: ReadableStore) -> ChainHead:
    return read_head(store)


def query_first_height(store: ReadableStore) -> int:
    """From this height on no block is missing. Pruning raises it, as does a start from a checkpoint."""
    return read_first_height(store)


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
    """Open ones, closed ones of clients, and last the standing task's closed terms."""
    return [*OPEN_TASKS.values(store), *sorted(CLOSED_TASKS.values(store), key=lambda task: task.is_standing)]


def _read_clients_closed(store: ReadableStore) -> Iterator[TaskRecord]:
    """Closed terms are not even decoded, since a chain may gain one with each checkpoint."""
    is_standing = _require_genesis(store).is_standing
    found = (CLOSED_TASKS.get(store, key) for key in CLOSED_TASKS.list_keys(store) if not is_standing(key))
    return filter(None, found)


def query_open_tasks(store: ReadableStore) -> list[TaskRecord]:
    return OPEN_TASKS.values(store)


def query_task_page(
    store: ReadableStore, first: int, count: int, of_terms: bool
) -> tuple[int, int, list[TaskRecord]]:
    """How many tasks there are, how many closed terms, and some of the one or the other.

    Open ones come first, and then the latest.
    """
    terms = list(filter(_require_genesis(store).is_standing, CLOSED_TASKS.list_keys(store)))
    ranked = [
        _rank(store, it) for it in itertools.chain(OPEN_TASKS.values(store), _read_clients_closed(store))
    ]
    tasks = len(ranked)
    if of_terms:
        ranked = [_rank(store, it) for key in terms if (it := CLOSED_TASKS.get(store, key))]
    shown = (find_task(store, it[-1]) for it in sorted(ranked)[first : first + count])
    return tasks, len(terms), list(filter(None, shown))


def _rank(store: ReadableStore, task: TaskRecord) -> tuple[bool, bool, int, bytes]:
    height = task.term.height if task.is_standing else find_first_height(store, task) or 0
    return task.phase == "closed", task.is_standing, -height, task.id


def query_stand_ins(store: ReadableStore) -> tuple[bytes, ...]:
    return STAND_INS.get(store, b"") or _require_genesis(store).verifiers


def query_earnings(store: ReadableStore, workers: tuple[bytes, ...], blocks: int) -> Earnings:
    """No index leads to a node's block rewards, so only those of the latest `blocks` are counted."""
    own, tasks, task_atoms, forfeited_atoms = set(workers), 0, 0, 0
    for task in _read_clients_closed(store):
        if seats := [seat for seat in task.seats if seat.node in own]:
            stakes, minted = compute_returned_stakes(task), task.contract.claims if task.contract else ()
            tasks += 1
            task_atoms += sum(it.atoms - stakes[it.owner] for it in task.payouts if it.owner in own)
            task_atoms += sum(it.atoms for it in minted if it.owner in own)
            forfeited_atoms += sum(map(compute_forfeit, seats))
    tip = read_head(store).tip.height
    recent = (read_active_block(store, height) for height in range(max(tip - blocks, 0) + 1, tip + 1))
    coinbases = [stored.block.transactions[0].body.outputs for stored in recent if stored]
    block_atoms = sum(it.atoms for outputs in coinbases for it in outputs if it.owner in own)
    return Earnings(tasks, task_atoms, forfeited_atoms, len(coinbases), block_atoms)


def query_activity(store: ReadableStore, task_id: bytes) -> list[BlockActivity]:
    task = find_task(store, task_id)
    return read_activity(store, task) if task else []


def query_blacklist(store: ReadableStore) -> list[tuple[bytes, TaskSeat]]:
    """Each seat that forfeited stake, with the ID of its task. The latest first."""
    found = [
        (find_first_height(store, task) or 0, task.id, seat)
        for task in (*OPEN_TASKS.values(store), *_read_clients_closed(store))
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


def query_coins(store: ReadableStore, owner: bytes, count: int) -> list[tuple[OutPoint, Coin]]:
    """The largest of one owner's coins."""
    return nlargest(count, list_coins(store, owner), key=lambda item: item[1].atoms)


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
        if node in known
        or sum(coin.atoms for _, coin in itertools.islice(list_coins(store, node), 64)) >= COIN // 10
    )
