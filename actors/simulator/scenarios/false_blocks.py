"""Attacks on blocks, their verification and the chain."""

from msgspec import structs

from actors.core import wire
from actors.roles.replica.role import Replica
from actors.roles.verifier.role import Verifier
from actors.simulator.cheaters import CHEATERS
from actors.simulator.cheaters.replica import LongRangeForker
from actors.simulator.invariants import list_blocks
from actors.simulator.packet_filter import read_as
from actors.simulator.scenarios.expectations import (
    count_blocks,
    count_rejections,
    expect_expulsion,
    expect_no_harm,
)
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import FAST_PARAMS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from actors.simulator.world import World
from chain.errors import Reason
from chain.ledger.types.transactions import RevealPrecursor

MINER, VERIFIER, FORKER = "miner-2", "verifier-2", "replica-2"


def _judge_grinder(simulation: Simulation) -> None:
    refused = count_rejections(simulation, Reason.NONCE_PAST_LIMIT)
    simulation.expect(refused, f"replicas refuse the blocks of {MINER} whose nonces it had not earned")
    expect_expulsion(simulation, MINER, "invalid_block")


def _judge_spam(simulation: Simulation) -> None:
    refused = sum(
        count_rejections(simulation, it) for it in (Reason.INSUFFICIENT_WORK, Reason.NONCE_PAST_LIMIT)
    )
    simulation.expect(
        refused and not count_blocks(simulation, MINER), f"replicas refuse its blocks {refused} times"
    )
    verifiers = (
        simulation.world.get_role(host.name, Verifier) for host in simulation.world.list_hosts("verifier")
    )
    simulation.expect(
        not any(it.block_verifier.rejections for it in verifiers), "no verifier spends a replay on them"
    )
    expect_expulsion(simulation, MINER, "invalid_block")


def _judge_lazy_verifier(simulation: Simulation) -> None:
    blocks, find_node = list_blocks(simulation), simulation.world.find_node
    paid = {output.owner for block in blocks for output in block.transactions[0].body.outputs}
    transactions = (transaction for block in blocks for transaction in block.transactions)
    revealers = {it.signer for it in transactions if isinstance(it.body.payload, RevealPrecursor)}
    simulation.expect(
        find_node(VERIFIER) in revealers, f"{VERIFIER} copies precursors that others have revealed"
    )
    simulation.expect(find_node(VERIFIER) not in paid, f"it gets no share of any of the {len(blocks)} blocks")
    simulation.expect(
        {find_node("verifier-0"), find_node("verifier-1")} <= paid, "the other verifiers get theirs"
    )
    expect_no_harm(simulation)


def _release_fork(simulation: Simulation) -> None:
    """The attacker has every key of the network's first days, and mines a heavier chain from genesis."""
    honest = [simulation.world.get_role(name, Replica).chain for name in ("replica-0", "replica-1")]
    simulation.wait_until(
        lambda: all(chain.head.checkpoint_height for chain in honest), "a checkpoint is voted in"
    )
    # Its miners have the faster machines, and nothing else to do.
    private = World(simulation.seed, simulation.setting.node_counts, simulation.setting.params)
    fork, network = private.get_role(FORKER, Replica).chain, private.genesis.hash
    private.run_until(lambda: fork.head.work > max(chain.head.work for chain in honest), 60_000)
    # Replicas refuse blocks from the future, so it holds up the honest ones until its own are due.
    simulation.world.is_blocked = lambda source, target, packet: bool(read_as(wire.NewBlock, network, packet))
    simulation.wait_until(
        lambda: simulation.world.now_ms >= fork.head.tip.time_ms, "the fork's time has come"
    )
    simulation.world.is_blocked = lambda source, target, packet: False
    forker, before = simulation.world.get_role(FORKER, LongRangeForker), honest[0].find_active_hash(1)
    simulation.event_log.note(f"{FORKER} releases a fork of {fork.head.tip.height} blocks from genesis")
    simulation.expect(
        all(fork.head.work > it.head.work for it in honest), "the fork has more work than the chain"
    )
    simulation.world.command(FORKER, lambda: forker.release(list(fork.list_active(1))))
    simulation.wait(100)
    simulation.expect(all(it.find_active_hash(1) == before for it in honest), "no replica follows it")


def _judge_fork(simulation: Simulation) -> None:
    simulation.expect(
        count_rejections(simulation, Reason.BELOW_CHECKPOINT), "it is refused for leaving a checkpoint"
    )
    expect_no_harm(simulation)


NONCE_GRINDER = Scenario(
    "A miner tries more nonces than its training has earned.",
    ScenarioSetting(define_task(epochs=6), cheaters={MINER: CHEATERS["nonce-grinder"]}),
    _judge_grinder,
)
BLOCK_SPAM = Scenario(
    "A miner floods the replicas with made-up blocks.",
    ScenarioSetting(cheaters={MINER: CHEATERS["block-spam"]}),
    _judge_spam,
)
LAZY_VERIFIER = Scenario(
    "A verifier replays nothing, and copies what the others reveal.",
    ScenarioSetting(cheaters={VERIFIER: CHEATERS["lazy-verifier"]}),
    _judge_lazy_verifier,
)
LONG_RANGE_FORK = Scenario(
    "A replica releases a heavier chain that forks below a checkpoint.",
    ScenarioSetting(
        params=structs.replace(
            FAST_PARAMS, checkpoint_blocks=4, checkpoint_depth_blocks=2, standing_rests_when_idle=False
        ),
        cheaters={FORKER: CHEATERS["long-range-fork"]},
    ),
    _judge_fork,
    _release_fork,
)
