"""What a run has gained or cost each host, by the chain alone."""

from collections import Counter
from collections.abc import Container, Iterable

from actors.simulator.invariants import list_blocks
from actors.simulator.simulation import Simulation
from chain.ledger.state.tables import COINS, OPEN_TASKS, SUMMONSES, TICKETS
from chain.ledger.types.transactions import CollectVerifications, RevealPrecursor

_NODE_ID_BYTES = 33


def count_wealth(simulation: Simulation) -> Counter[bytes]:
    """Each node's coins, and what it may still get back of its stakes and fees."""
    disk, wealth = simulation.event_log.find_best_replica()[0].disk, Counter[bytes]()
    for key, coin in COINS.items(disk):
        wealth[key[:_NODE_ID_BYTES]] += coin.atoms
    for ticket in TICKETS.values(disk):
        wealth[ticket.owner] += ticket.stake_atoms
    for summons in SUMMONSES.values(disk):
        wealth[summons.node] += summons.stake_atoms
    for task in OPEN_TASKS.values(disk):
        wealth[task.client] += task.unburnt_fee_atoms
        for seat in task.seats:
            wealth[seat.node] += seat.stake_atoms * (100 - seat.forfeit_percent) // 100
    return wealth


def compute_profit(simulation: Simulation, names: Iterable[str]) -> int:
    """What these hosts have gained together through tasks: pay and subsidies, less fees, burns and forfeits.

    Coinbases and late approvals are left out. They pay for the standing task and for verifying, whoever posts
    or trains a task.
    """
    nodes, wealth = set(map(simulation.world.find_node, names)), count_wealth(simulation)
    coinbases = (output for block in list_blocks(simulation) for output in block.transactions[0].body.outputs)
    other_atoms = sum(it.atoms for it in (*simulation.world.genesis.coins, *coinbases) if it.owner in nodes)
    return sum(wealth[node] for node in nodes) - other_atoms - _sum_late_approvals(simulation, nodes)


def _sum_late_approvals(simulation: Simulation, nodes: Container[bytes]) -> int:
    params, collected, atoms = simulation.setting.params, set[tuple[bytes, bytes]](), 0
    for block in list_blocks(simulation):
        for transaction in block.transactions:
            match transaction.body.payload:
                case CollectVerifications(verified, digests):
                    collected.update((verified, it.signer) for it in digests if it.signer in nodes)
                case RevealPrecursor(verified) if (
                    verified != block.parent and (verified, transaction.signer) in collected
                ):
                    atoms += (
                        params.subsidy_atoms * params.verifiers_subsidy_percent // 100 // params.verifiers
                    )
    return atoms
