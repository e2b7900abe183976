"""Questions about a stored chain. They read a running replica's store and a stopped one's alike."""

from actors.replica.chain_store import read_active_block
from actors.wire import VerifiedBlock
from chain.codec import Record
from chain.ledger.records import Head, Ticket
from chain.ledger.state import CLOSED_TASKS, OPEN_TASKS, TICKETS, Source, find_task, list_coins, read_head
from chain.ledger.task_record import TaskRecord


class Balance(Record, frozen=True):
    spendable_atoms: int
    immature_atoms: int
    # In tickets, seats and the fees of open tasks.
    staked_atoms: int


def query_head(store: Source) -> Head:
    return read_head(store)


def query_blocks(store: Source, first: int, count: int) -> list[VerifiedBlock]:
    return list(filter(None, (read_active_block(store, height) for height in range(first, first + count))))


def query_task(store: Source, task_id: bytes) -> TaskRecord | None:
    return find_task(store, task_id)


def query_tasks(store: Source) -> list[TaskRecord]:
    return [*OPEN_TASKS.values(store), *CLOSED_TASKS.values(store)]


def query_tickets(store: Source) -> list[Ticket]:
    return TICKETS.values(store)


def query_balances(store: Source, owners: tuple[bytes, ...]) -> list[Balance]:
    height, staked = read_head(store).tip.height, dict.fromkeys(owners, 0)
    stakes = [(ticket.owner, ticket.stake_atoms) for ticket in TICKETS.values(store)]
    for task in OPEN_TASKS.values(store):
        stakes += [(task.client, task.fee_atoms), *((seat.node, seat.stake_atoms) for seat in task.seats)]
        stakes += [
            (it.ticket.owner, it.ticket.stake_atoms) for it in (task.draw.applications if task.draw else ())
        ]
    for owner, atoms in stakes:
        staked[owner] = staked.get(owner, 0) + atoms
    balances = []
    for owner in owners:
        coins = [coin for _, coin in list_coins(store, owner)]
        immature = sum(coin.atoms for coin in coins if coin.spendable_height > height + 1)
        balances.append(Balance(sum(coin.atoms for coin in coins) - immature, immature, staked[owner]))
    return balances
