"""Adding up all coins, to check that the rules have neither made nor lost any by mistake."""

from chain.codec import Record
from chain.ledger.state.tables import COINS, OPEN_TASKS, SUMMONSES, TICKETS, read_head
from chain.storage import ReadableStore


class Accounts(Record, frozen=True):
    """The supply, and the four places where it can be: coins, tickets, open tasks and unpaid forfeits."""

    supply_atoms: int
    coin_atoms: int
    ticket_atoms: int
    task_atoms: int
    forfeit_atoms: int

    @property
    def is_balanced(self) -> bool:
        return self.supply_atoms == self.coin_atoms + self.ticket_atoms + self.task_atoms + self.forfeit_atoms


def compute_accounts(state: ReadableStore) -> Accounts:
    head = read_head(state)
    return Accounts(
        supply_atoms=head.supply_atoms,
        coin_atoms=sum(coin.atoms for _, coin in COINS.items(state)),
        ticket_atoms=sum(ticket.stake_atoms for ticket in TICKETS.values(state)),
        task_atoms=sum(task.locked_atoms for task in OPEN_TASKS.values(state))
        + sum(summons.stake_atoms for summons in SUMMONSES.values(state)),
        forfeit_atoms=head.forfeit_atoms,
    )
