"""Runs among separately owned sites, in which gateways, lines and relays fail, and owners come and go."""

from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec.structs import replace

from actors.datasets import load_digits
from actors.roles.catalogue import NodeCounts
from actors.roles.client.role import Client
from actors.simulator.invariants import list_blocks, list_honest_losses
from actors.simulator.scenarios.expectations import expect_delivery, expect_no_harm
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import FAST_PARAMS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from actors.simulator.sites import SitePlan
from chain.crypto.hashes import hash_of
from chain.ledger.rules.tasks.standing import find_lead, list_terms
from chain.ledger.state.tables import TICKETS, read_head
from chain.ledger.types.transactions import Output
from chain.params import COIN, WAN
from chain.task.spec.data import cut_fragments

FOUNDER = SitePlan("founder", listens=True)
_NEWCOMER_ATOMS = 200 * COIN


def _read_height(simulation: Simulation, site: str) -> int:
    world = simulation.sites
    return read_head(next(it.disk for it in world.list_hosts("replica") if it.site == site)).tip.height


def _wait_for_blocks(simulation: Simulation, site: str, count: int) -> None:
    for _ in range(count):
        height = _read_height(simulation, site)
        simulation.wait_until(lambda: _read_height(simulation, site) > height, f"{site} gets a block")  # noqa: B023


# site-faults


def make_faults_setting() -> ScenarioSetting:
    """The digits twelve times over, on a line so slow that the miners' data takes some seconds."""
    digits = load_digits()
    data, fragments = cut_fragments(digits[np.tile(np.arange(len(digits)), 12)], hash_of("digits again"))
    workers = tuple(NodeCounts(replica=0, miner=2, client=0).list_names())
    return ScenarioSetting(
        replace(define_task(miners=4, epochs=6), data=data, batch_size=256),
        fragments,
        params=WAN,
        iteration_ms=1_500,
        extra_nodes={"evaluator": 2},
        sites=(
            SitePlan("relay-a", ("evaluator-3",), listens=True),
            SitePlan("relay-b", ("evaluator-4",), listens=True),
            # Behind NAT as well, so that all of the task's parcels need a relay.
            SitePlan("workers", workers),
            SitePlan("miners", ("miner-2",), megabits=4),
            SitePlan("laptop", ("miner-3",), round_trip_ms=200, megabits=20),
            SitePlan("client", ("client-0",)),
        ),
    )


def _kill_gateway_in_transfer(simulation: Simulation) -> None:
    world = simulation.sites

    def find_fetched_bytes() -> int:
        downloads = world.get_gateway("miners").read_status().downloads
        return max((it.received_bytes for it in downloads if it.kind == "Shard"), default=0)

    simulation.wait_until(lambda: simulation.records and simulation.task.assignment, "the task is seated")
    size = sum(map(len, simulation.setting.fragments)) * 7 // 10
    simulation.wait_until(lambda: find_fetched_bytes() > size // 3, "a third of the data has come")
    simulation.crash(world.gateways["miners"].name)
    simulation.wait(2_000)
    simulation.restart(world.gateways["miners"].name)
    simulation.wait_until(find_fetched_bytes, "the transfer goes on")
    simulation.expect(
        find_fetched_bytes() > size // 3, "a restarted gateway goes on from the chunks that it had"
    )


def _break_links(simulation: Simulation) -> None:
    world, note = simulation.sites, simulation.event_log.note

    def wait_for_training() -> None:
        recorded = simulation.task_state.recorded
        simulation.wait_until(lambda: simulation.task_state.recorded > recorded + 24, "training goes on")

    _kill_gateway_in_transfer(simulation)
    wait_for_training()
    note("the line of site miners is down for 30 s")
    world.set_line("miners", is_up=False)
    simulation.wait(30_000)
    world.set_line("miners", is_up=True)
    wait_for_training()
    note("the laptop gets another address")
    world.internet.move(world.lines["laptop"], world.make_ip())
    wait_for_training()
    relay = max(("relay-a", "relay-b"), key=lambda site: world.get_gateway(site).router.relayed_bytes)
    relayed = world.get_gateway(relay).router.relayed_bytes
    simulation.expect(relayed, f"{relay} has passed on {relayed:,} bytes when it is lost")
    world.set_line(relay, is_up=False)
    wait_for_training()
    world.set_line(relay, is_up=True)


def _judge_faults(simulation: Simulation) -> None:
    expect_no_harm(simulation)
    simulation.expect(not list_honest_losses(simulation), "nobody loses any stake")
    absent = [it for slot in simulation.slots for it in slot.task_state.liveness_records if it.is_offline]
    simulation.expect(not absent, "nobody is even voted offline")


# split-sites and founder-leaves

_BUSY_PARAMS = replace(
    FAST_PARAMS,
    standing_rests_when_idle=False,
    block_interval_ms=2_000,
    client_block_interval_ms=2_000,
    standing_iteration_ms=400,
    standing_slot_interval_ms=800,
    commitment_iterations=1,
    checkpoint_blocks=8,
    checkpoint_depth_blocks=2,
    step_timeout_ms=16_000,
    leader_timeout_ms=8_000,
    offline_ms=16_000,
    probe_ms=2_000,
    pause_timeout_ms=600_000,
)


def plan_sites(count: int) -> ScenarioSetting:
    """The founder, a client, and miners' sites. Up to 12 of those listen, and run every other role too."""
    servers, plans = min(max(count // 4, 6), 12), [FOUNDER, SitePlan("client", ("client-0",))]
    for index in range(count - 2):
        roles = ("miner", "supervisor", "verifier", "evaluator") if index < servers else ("miner",)
        nodes = tuple(f"{role}-{3 + index}" for role in roles)
        plans.append(SitePlan(f"site-{index}", nodes, index < servers, round_trip_ms=40 + 20 * (index % 5)))
    extra = {"miner": count - 2, **dict.fromkeys(("supervisor", "verifier", "evaluator"), servers)}
    return ScenarioSetting(define_task(epochs=2), params=_BUSY_PARAMS, extra_nodes=extra, sites=tuple(plans))


def _wait_for_a_drawn_term(simulation: Simulation) -> None:
    def is_drawn() -> bool:
        lead = find_lead(list_terms(simulation.event_log.find_best_replica()[0].disk))
        return lead.term.height > 0 and lead.blocks > 0

    simulation.finish()
    simulation.wait_until(is_drawn, "a term that was drawn from the tickets mines")


def _split_in_halves(simulation: Simulation) -> None:
    """Each half can mine: one has the founder's term, and the other most of the term that follows."""
    world = simulation.sites
    _wait_for_a_drawn_term(simulation)
    apart = [site for site in world.lines if site.startswith("site-")]
    simulation.unreachable.update(world.hosts)
    simulation.event_log.note(f"{', '.join(apart)} cut off from the rest")
    world.split(apart)
    for site in ("founder", apart[0]):
        _wait_for_blocks(simulation, site, 2)
    tips = {read_head(it.disk).tip.hash for it in world.list_hosts("replica")}
    simulation.expect(len(tips) > 1, "each half mines a chain of its own")
    # Long enough for every link across the cut to be given up.
    simulation.wait(2 * world.get_gateway("founder").links.patience_ms)
    simulation.event_log.note("the network heals")
    world.split(())


def _judge_split(simulation: Simulation) -> None:
    replicas = simulation.world.list_hosts("replica")
    has_healed = simulation.world.run_until(
        lambda: len({read_head(it.disk).tip for it in replicas}) == 1, 120_000
    )
    simulation.expect(has_healed, f"all {len(simulation.sites.lines)} sites follow one chain again")


def _admit_newcomer(simulation: Simulation) -> str:
    """A site that the genesis block knows nothing of. The client gives its miner a first stake."""
    world = simulation.sites
    name, miner = f"newcomer-{len(world.lines)}", f"miner-{len(world.list_hosts('miner'))}"
    running = [site for site, line in world.lines.items() if line.address and world.gateways[site].role]
    world.add_site(SitePlan(name, (miner,), contacts=tuple(world.random.sample(running, 2))))
    client, gift = world.get_role("client-0", Client), Output(world.find_node(miner), _NEWCOMER_ATOMS)
    world.command("client-0", lambda: client.transfer((gift,)))
    simulation.event_log.note(f"{name} joins")
    return miner


def _stop_site(simulation: Simulation, site: str) -> None:
    simulation.event_log.note(f"{site} stops")
    simulation.unreachable.update(simulation.sites.list_names(site))
    simulation.sites.stop_site(site)


def _churn(simulation: Simulation, rounds: int) -> None:
    """In each round of four blocks a tenth of the sites are away, of which one at most runs a supervisor."""
    world = simulation.sites
    for _ in range(rounds):
        sites = [site for site in world.lines if site not in ("founder", "client")]
        laptops = [site for site in sites if world.lines[site].address is None]
        away = world.random.sample(laptops, min(len(sites) // 10, len(laptops)))
        away += world.random.sample([it for it in sites if it not in laptops], len(sites) >= 20)
        for site in away:
            _stop_site(simulation, site)
        _admit_newcomer(simulation)
        _wait_for_blocks(simulation, "client", 4)
        for site in away:
            world.start_site(site)


def _has_shed_founder(simulation: Simulation) -> bool:
    world, lead = simulation.sites, find_lead(list_terms(simulation.event_log.find_best_replica()[0].disk))
    return all(world.hosts[world.name_node(node)].site != "founder" for node in lead.standing_supervisors)


def leave_for_good(rounds: int) -> Callable[[Simulation], None]:
    """A script with this many rounds of churn before the founder vanishes, and as many after."""

    def script(simulation: Simulation) -> None:
        _wait_for_a_drawn_term(simulation)
        _churn(simulation, rounds)
        _stop_site(simulation, "founder")
        _churn(simulation, rounds)
        simulation.wait_until(partial(_has_shed_founder, simulation), "a term without the founder leads")
        simulation.submit("client-0")

    return script


def _judge_founder_leaves(simulation: Simulation) -> None:
    world, disk = simulation.sites, simulation.event_log.find_best_replica()[0].disk
    expect_delivery(simulation)
    later = simulation.list_results()[-1]
    is_delivered = later and later.outcome == "evaluated"
    simulation.expect(is_delivered, "a task that is posted after the founder has gone is delivered too")
    newcomers = {
        world.find_node(it) for site in world.lines if "newcomer" in site for it in world.list_names(site)
    }
    holders = newcomers.intersection(ticket.owner for ticket in TICKETS.values(disk))
    joined = sum("newcomer" in site for site in world.lines)
    simulation.expect(len(holders) == joined, f"all {joined} newcomers have synced and hold tickets")
    miners = {world.hosts[world.name_node(block.miner)].site for block in list_blocks(simulation)}
    simulation.expect(len(miners) > 2, f"{len(miners)} of {len(world.lines)} sites have won blocks")
    simulation.expect(_has_shed_founder(simulation), "none of the lead term's supervisors is the founder's")


def make_founder_leaves(sites: int, rounds: int) -> Scenario:
    summary = "Sites come and go, and the founder vanishes for good."
    return Scenario(summary, plan_sites(sites), _judge_founder_leaves, leave_for_good(rounds))


SCENARIOS = {
    "site-faults": Scenario(
        "A gateway dies in a transfer, a line is down for 30 s, an address changes, and a relay is lost.",
        make_faults_setting(),
        _judge_faults,
        _break_links,
    ),
    "split-sites": Scenario(
        "The sites fall into two halves, which both mine, and then meet again.",
        plan_sites(8),
        _judge_split,
        _split_in_halves,
    ),
    "founder-leaves": make_founder_leaves(sites=8, rounds=1),
}
