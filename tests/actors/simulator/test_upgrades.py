"""Upgrades through the running roles. The scenario `upgrade` has the ordinary case."""

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.roles.client.role import Client
from actors.roles.miner.block_producer import BlockProducer
from actors.roles.miner.role import Miner
from actors.roles.replica.role import Replica
from actors.simulator.invariants import list_blocks
from actors.simulator.scenarios.upgrades import NEXT_RELEASE, install, wait_for_recorded_work
from actors.simulator.setting import FAST_PARAMS
from actors.simulator.world import World
from chain.crypto.hashes import as_number
from chain.errors import Reason, require
from chain.ledger.rules.work_proof import check_work_proof
from chain.ledger.state.tables import list_coins, read_rules_version
from chain.ledger.types.transactions import Output
from chain.params import COIN
from tests.actors.simulator import runs
from tests.chain.ledger.kit import add_rules


def list_versions(simulation):
    return [read_rules_version(host.disk) for host in simulation.world.list_hosts("replica")]


def read_status(simulation):
    name, key = simulation.jobs[0]
    return simulation.world.get_role(name, Client).read_status(key)


@pytest.mark.slow
def test_a_heavier_fork_under_the_old_rules_undoes_an_upgrade_and_the_network_upgrades_again():
    simulation = runs.start({"params": replace(FAST_PARAMS, standing_rests_when_idle=False)})
    world, setting = simulation.world, simulation.setting
    simulation.wait_until(
        lambda: simulation.records and simulation.task.phase == "training", "training begins"
    )
    interrupted = simulation.task.id
    install(simulation, NEXT_RELEASE, world.hosts)
    simulation.wait_until(
        lambda: read_status(simulation).task_id not in (None, interrupted), "it is posted again"
    )
    chain = world.get_role("replica-0", Replica).chain
    first_upgrade = next(block for block in list_blocks(simulation) if block.version == 3)

    # The same founders, with no task to slow them, have gone on under the old rules.
    rival = World(simulation.seed, setting.node_counts, setting.params)
    rival.observers += world.observers
    fork = rival.get_role("replica-0", Replica).chain
    # By a margin, since a block that is on its way may still extend the upgraded chain.
    assert rival.run_until(lambda: 2 * as_number(fork.head.work) > 3 * as_number(chain.head.work), 120_000)
    world.partition([host.name for host in world.list_hosts("replica")])
    world.run_for(max(fork.head.tip.time_ms - world.now_ms, 0))
    packet = wire.pack(world.hosts["replica-1"].keys, world.genesis.hash, wire.Blocks.of(fork.list_active(1)))
    world.hosts["replica-0"].inbox.append(packet)
    assert world.run_until(lambda: list_versions(simulation) == [2, 2, 2], 10_000)
    world.partition(())

    runs.finish(simulation)
    blocks = list_blocks(simulation)
    assert list_versions(simulation) == [3, 3, 3]
    assert first_upgrade not in blocks
    assert [block.version for block in blocks] == [2] * fork.head.tip.height + [3] * (
        len(blocks) - fork.head.tip.height
    )


def check_even_hash(network, params, task, header, work):
    check_work_proof(network, params, task, header, work)
    require(header.hash[-1] % 2 == 0, Reason.INSUFFICIENT_WORK)


class EvenProducer(BlockProducer):
    def find_nonce(self, *arguments):
        header = super().find_nonce(*arguments)
        return header if header and header.hash[-1] % 2 == 0 else None


class EvenMiner(Miner):
    block_producer_class = EvenProducer


def test_a_release_with_another_lottery_takes_over_a_running_chain():
    simulation = runs.start()
    simulation.wait_until(
        lambda: any(block.hash[-1] % 2 for block in list_blocks(simulation)), "an odd hash wins"
    )
    for host in simulation.world.list_hosts("miner"):
        host.make_role = EvenMiner
    install(simulation, add_rules(check_work_proof=check_even_hash), simulation.world.hosts)
    runs.finish(simulation)
    parities = {(block.version, block.hash[-1] % 2) for block in list_blocks(simulation)}
    assert {(2, 1), (3, 0)} <= parities
    assert (3, 1) not in parities


def test_a_role_with_older_rules_than_its_replica_stops():
    simulation = runs.start()
    world = simulation.world
    install(simulation, NEXT_RELEASE, [name for name in world.hosts if name != "evaluator-0"])
    simulation.wait_until(lambda: list_versions(simulation) == [3, 3, 3], "the chain upgrades")
    simulation.wait_until(lambda: world.hosts["evaluator-0"].error, "the evaluator hears of it")
    assert {name: host.error[:14] for name, host in world.hosts.items() if host.error} == {
        "evaluator-0": "upgrade needed"
    }


def test_without_a_quorum_nothing_is_mined_or_paid_and_the_client_is_told():
    simulation = runs.start()
    simulation.world.crash("verifier-2")
    install(simulation, NEXT_RELEASE, [name for name in simulation.world.hosts if name != "verifier-2"])
    simulation.wait_until(lambda: read_status(simulation).error, "the client gives up")
    assert "too few verifiers are running to approve the upgrade" in read_status(simulation).error
    assert list_blocks(simulation) == []


@pytest.mark.slow
def test_a_client_with_nothing_but_its_refund_posts_again_for_that():
    simulation = runs.start(epochs=12)
    world = simulation.world
    simulation.wait_until(lambda: simulation.records and simulation.task.seats, "the task has workers")
    client, disk = world.get_role("client-0", Client), world.hosts["replica-0"].disk
    atoms = sum(coin.atoms for _, coin in list_coins(disk, client.context.node))
    world.command("client-0", lambda: client.transfer((Output(world.find_node("miner-0"), atoms),), 0))
    wait_for_recorded_work(simulation)
    interrupted = simulation.task.id
    install(simulation, NEXT_RELEASE, world.hosts)
    runs.finish(simulation)
    assert COIN < simulation.task.fee_atoms < 100 * COIN
    assert read_status(simulation).former_task_ids == (interrupted,)
