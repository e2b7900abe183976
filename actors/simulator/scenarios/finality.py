"""Attacks on checkpoints."""

from msgspec.structs import replace

from actors.core import wire
from actors.roles.catalogue import NodeCounts
from actors.roles.replica.role import Replica
from actors.simulator.cheaters.double_voter import DoubleVoter
from actors.simulator.invariants import list_blocks
from actors.simulator.packet_filter import read_as
from actors.simulator.profit import compute_profit
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import REAL_AUDITS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from actors.simulator.world import Host
from chain.ledger.rules.checkpoints import has_quorum
from chain.ledger.state.tables import VALIDATORS, height_key
from chain.ledger.types.records import CheckpointPoll
from chain.ledger.types.transactions import ReportDoubleVote
from chain.params import COIN

_VERIFIERS = 20
_DOUBLE_VOTERS = [f"verifier-{index}" for index in range(_VERIFIERS // 5)]
_INTERVAL_BLOCKS = 6
# Each side of the partition goes by the name of its first replica.
_LIGHT, _HEAVY = "replica-0", "replica-1"


class _Partition:
    """Two sides that both mine, since the standing task and the double voters still reach everyone."""

    def __init__(self, simulation: Simulation, checkpoint: int) -> None:
        self._simulation, self._world, self._checkpoint = simulation, simulation.world, checkpoint
        self.chains = {side: self._world.get_role(side, Replica).chain for side in (_LIGHT, _HEAVY)}
        self.honest = [it.name for it in self._world.list_hosts("verifier") if it.name not in _DOUBLE_VOTERS]
        self.sides = {_LIGHT: _LIGHT, "miner-0": _LIGHT}
        self.sides |= dict.fromkeys((_HEAVY, "replica-2", "miner-1", "miner-2"), _HEAVY)
        self.sides |= {name: (_LIGHT, _HEAVY)[place % 2] for place, name in enumerate(self.honest)}
        self.hides_polls, self.paused_side = True, ""

    def is_blocked(self, source: Host, target: Host, packet: bytes) -> bool:
        network, here, there = self._world.genesis.hash, *map(self.sides.get, (source.name, target.name))
        if here and there and here != there:
            return not (source.name.startswith("miner") and target.name.startswith("miner"))
        if there == self.paused_side and read_as(wire.NewBlock, network, packet):
            return True
        is_hidden = self.hides_polls and target.name in self.honest
        view = read_as(wire.View, network, packet) if is_hidden else None
        poll = view.head.checkpoint_poll if view else None
        return poll is not None and poll.height >= self._checkpoint

    def wait_for_poll(self, side: str) -> CheckpointPoll:
        def find_poll() -> CheckpointPoll | None:
            poll = self.chains[side].head.checkpoint_poll
            return poll if poll and poll.height >= self._checkpoint else None

        while (poll := find_poll()) is None:
            self._simulation.wait_until(find_poll, f"a poll opens on the side of {side}")
        return poll

    def share_out_voters(self, light: CheckpointPoll, heavy: CheckpointPoll) -> None:
        """The light side gets a bare quorum, from those whom the heavy side would miss least."""
        node, voters = self._world.find_node, set(map(self._world.find_node, _DOUBLE_VOTERS))
        for name in sorted(self.honest, key=lambda name: node(name) in heavy.seats):
            if node(name) in light.seats and not has_quorum(self._world.genesis.params, light.seats, voters):
                self.sides[name] = _LIGHT
                voters.add(node(name))
            else:
                self.sides[name] = _HEAVY
        self.hides_polls = False

    def has_voted(self, side: str) -> bool:
        """Whether a side is final, or has had the vote of every validator that it can reach."""
        chain, name = self.chains[side], self._world.name_node
        poll = chain.head.checkpoint_poll
        if poll is None or chain.final_height >= self._checkpoint:
            return chain.final_height >= self._checkpoint
        return all(seat in poll.voters for seat in poll.seats if self.sides.get(name(seat), side) == side)


def _wait_for_chance(simulation: Simulation) -> int:
    """Wait until the next checkpoint is two blocks away, and some double voter has a stake in it."""
    world = simulation.world
    replicas = [world.get_role(host.name, Replica).chain for host in world.list_hosts("replica")]
    disk, cheaters = world.hosts[_LIGHT].disk, set(map(world.find_node, _DOUBLE_VOTERS))

    def is_time() -> bool:
        checkpoint = replicas[0].final_height + _INTERVAL_BLOCKS
        seats = VALIDATORS.get(disk, height_key(checkpoint)) or ()
        is_due = all(
            it.final_height + _INTERVAL_BLOCKS == checkpoint == it.head.tip.height + 2 for it in replicas
        )
        return is_due and checkpoint > _INTERVAL_BLOCKS and not cheaters.isdisjoint(seats)

    simulation.wait_until(is_time, "a double voter is drawn as a validator")
    return replicas[0].final_height + _INTERVAL_BLOCKS


def _split(simulation: Simulation) -> None:
    """The attacker controls the network: it lets two forks grow, and then chooses who sees which poll."""
    simulation.finish()
    checkpoint, world = _wait_for_chance(simulation), simulation.world
    partition = _Partition(simulation, checkpoint)
    light, heavy = partition.chains.values()
    simulation.event_log.note(f"the network splits before block {checkpoint}")
    world.is_blocked = partition.is_blocked
    polls = partition.wait_for_poll(_LIGHT), partition.wait_for_poll(_HEAVY)
    simulation.expect(
        polls[0].block != polls[1].block, f"two forks each put a block {checkpoint} to the vote"
    )
    partition.share_out_voters(*polls)
    simulation.wait_until(lambda: partition.has_voted(_LIGHT), "one side has voted")
    partition.paused_side = _LIGHT
    simulation.wait_until(
        lambda: partition.has_voted(_HEAVY) and heavy.head.work > light.head.work, "the other has more work"
    )
    finals = [chain.final_height >= checkpoint for chain in (light, heavy)]
    simulation.expect(finals == [True, False], "only one of them becomes final")
    simulation.heal()
    simulation.wait(5 * world.genesis.params.block_interval_ms // 2)
    is_followed = heavy.find_active_hash(checkpoint) == polls[0].block
    simulation.expect(is_followed, "all follow that one, though the other had more work")
    if is_followed:
        _expect_losses(simulation, set(polls[0].seats))


def _list_reported(simulation: Simulation) -> set[bytes]:
    payloads = (it.body.payload for block in list_blocks(simulation) for it in block.transactions)
    return {it.validator for it in payloads if isinstance(it, ReportDoubleVote)}


def _expect_losses(simulation: Simulation, seats: set[bytes]) -> None:
    world = simulation.world
    guilty = [name for name in _DOUBLE_VOTERS if world.find_node(name) in seats]
    limit_ms = 25 * world.genesis.params.block_interval_ms
    world.run_until(lambda: len(_list_reported(simulation)) >= len(guilty), limit_ms, check_every_ms=1_000)
    profits = {name: compute_profit(simulation, [name]) for name in guilty}
    amounts = ", ".join(f"{name} {atoms / COIN:.1f}" for name, atoms in profits.items())
    # The task's pay for auditing makes up for a small part of it.
    is_lost = max(profits.values()) < -world.genesis.params.min_ticket_atoms // 2
    simulation.expect(is_lost, f"each who voted on both loses its stake: {amounts}")


def _judge(simulation: Simulation) -> None:
    reported = set(map(simulation.world.name_node, _list_reported(simulation)))
    simulation.expect(reported <= set(_DOUBLE_VOTERS), "no honest validator loses its stake")


SCENARIOS = {
    "split-finality": Scenario(
        "A fifth of the verifiers vote for both sides of a partition, to make two forks final.",
        ScenarioSetting(
            define_task(epochs=1),
            params=replace(
                REAL_AUDITS,
                checkpoint_blocks=_INTERVAL_BLOCKS,
                checkpoint_depth_blocks=1,
                # It sets how soon a miner gives up a block whose verifiers are on the other side.
                slot_interval_ms=200,
                standing_rests_when_idle=False,
                # Longer than the partition, so that no honest verifier is excused a fine for being cut off.
                late_reveal_ms=300_000,
            ),
            cheaters=dict.fromkeys(_DOUBLE_VOTERS, DoubleVoter),
            extra_nodes={"verifier": _VERIFIERS - NodeCounts().verifier},
        ),
        _judge,
        _split,
    )
}
