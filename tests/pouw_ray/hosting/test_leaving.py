"""Returning tickets and leaving, in the simulator."""

from functools import partial

import pytest
from msgspec.structs import replace

from actors.roles.catalogue import NodeCounts, find_role
from actors.roles.founding import NODE_FUNDS_ATOMS
from actors.roles.participant.role import Participant
from actors.roles.participant.tickets import TICKETS_HELD
from actors.roles.replica import queries
from actors.simulator.setting import FAST_PARAMS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from actors.simulator.sites import SitePlan
from actors.simulator.world import World
from chain.ledger.state.tables import TICKET_LIMITS
from chain.params import COIN
from chain.task.spec.pricing import TicketLimits
from chain.task.spec.selection import TICKET_ROLES
from pouw_ray.hosting.leaving import Departure

PARAMS = replace(FAST_PARAMS, checkpoint_blocks=8, checkpoint_depth_blocks=2)


def order(world, names, reason, holds):
    for name in names:
        world.command(name, partial(world.get_role(name, Participant).set_exit, reason, holds))


def read_departure(world, names, replica="replica-0"):
    disk, own = world.hosts[replica].disk, set(map(world.find_node, names))
    tasks, tickets = queries.query_open_tasks(disk), queries.query_tickets(disk)
    return Departure(world.genesis.params, own, tasks, tickets, queries.query_head(disk).tip.height)


def list_limits(world, name):
    disk, node = world.hosts["replica-0"].disk, world.find_node(name)
    return [TICKET_LIMITS.get(disk, it.id) for it in queries.query_tickets(disk) if it.owner == node]


def leave(simulation, site):
    """Returns what it waited for, once it has stopped."""
    world, waits = simulation.sites, []
    names = [name for name in world.list_names(site) if find_role(name) in TICKET_ROLES]
    replica = next(name for name in world.list_names(site) if find_role(name) == "replica")
    order(world, names, "leaving", True)

    def may_stop():
        duties = {name: world.get_role(name, Participant).read_duties() for name in names}
        departure = read_departure(world, names, replica)
        assert departure.find_vacancy(any(find_role(name) == "verifier" for name in names)) is None
        waits.append(departure.find_wait(duties))
        return waits[-1] is None and not any(its.results for its in duties.values())

    simulation.wait_until(may_stop, f"{site} may stop")
    world.stop_site(site)
    return list(dict.fromkeys(filter(None, waits)))


def test_tickets_follow_the_operators_orders_and_limits_across_restarts():
    limits = {"miner-0": TicketLimits(max_weights=10)}
    world = World(0, NodeCounts(replica=1), FAST_PARAMS, limits=limits)

    def holds(name, stated):
        return world.run_until(lambda: list_limits(world, name) == stated, 30_000)

    assert holds("miner-2", [None] * TICKETS_HELD)
    assert holds("miner-0", [limits["miner-0"]] * TICKETS_HELD)
    everyone = [name for name in world.hosts if find_role(name) in TICKET_ROLES]
    assert "standing task" in read_departure(world, everyone).find_vacancy(True)
    assert "2 verifiers" in read_departure(world, ["verifier-0", "verifier-1"]).find_vacancy(True)
    assert read_departure(world, ["miner-0", "verifier-0"]).find_vacancy(True) is None

    order(world, ["miner-2"], "retired", True)
    order(world, ["miner-2", "verifier-0"], "leaving", True)
    assert holds("miner-2", [])
    limits["miner-0"] = TicketLimits(max_weights=20)
    for name in ("miner-0", "miner-2", "verifier-0"):
        world.crash(name)
        world.start(name)
    assert holds("miner-0", [limits["miner-0"]] * TICKETS_HELD)
    assert holds("miner-2", [])
    assert holds("verifier-0", [])

    order(world, ["miner-2", "verifier-0"], "leaving", False)
    assert holds("verifier-0", [None] * TICKETS_HELD)
    assert list_limits(world, "miner-2") == []

    payers = ["miner-2", "evaluator-0"]
    for name in payers:
        world.command(name, partial(world.get_role(name, Participant).pay_out, world.find_node("client-0")))
    balances = partial(
        queries.query_balances, world.hosts["replica-0"].disk, tuple(map(world.find_node, payers))
    )
    kept_coins = [0, TICKETS_HELD * FAST_PARAMS.min_ticket_atoms // COIN]
    assert world.run_until(lambda: [it.spendable_atoms // COIN for it in balances()] == kept_coins, 10_000)


@pytest.mark.slow
def test_the_founder_leaves_in_the_middle_of_a_task_with_all_its_stake_and_the_chain_goes_on():
    heirs = (
        "client-0",
        "miner-2",
        "miner-3",
        *(f"{role}-{it}" for role in TICKET_ROLES[1:] for it in (3, 4, 5)),
    )
    setting = ScenarioSetting(
        define_task(2, 2),
        params=PARAMS,
        extra_nodes={"miner": 2, "supervisor": 3, "verifier": 3, "evaluator": 3},
        sites=(SitePlan("founder", listens=True), SitePlan("heir", heirs, listens=True)),
    )
    simulation = Simulation(setting, 0)
    world = simulation.sites
    simulation.wait_for_epochs(1)
    waits = leave(simulation, "founder")
    assert waits[0] == "finishing 1 task"
    assert "hands the standing task to other sites" in waits[-1]
    assert simulation.list_results()[0].outcome == "evaluated"

    simulation.submit("client-0")
    assert world.run_until(lambda: all(simulation.list_results()), 120_000)
    assert simulation.list_results()[1].outcome == "evaluated"
    disk = world.hosts["replica-3"].disk
    gone = tuple(world.find_node(it) for it in world.list_names("founder") if find_role(it) in TICKET_ROLES)
    for balance in queries.query_balances(disk, gone):
        assert balance.staked_atoms == 0
        assert balance.spendable_atoms + balance.immature_atoms > NODE_FUNDS_ATOMS - COIN // 100
