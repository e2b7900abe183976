"""The ledger under the real roles, in the simulator."""

from msgspec.structs import replace

from actors.roles.client.role import Client
from actors.roles.founding import cut_standing_data
from actors.roles.replica.role import Replica
from actors.roles.replica.verify import hash_state, verify_chain
from actors.simulator.disk import MemoryStore
from actors.simulator.world import World
from chain.ledger.state.tables import find_task
from chain.ledger.transition import is_better_chain
from chain.params import LOCAL, PAPER
from chain.task.spec.definition import Holdout, StopRule
from tests.chain.ledger import steps
from tests.chain.ledger.cast import KEYS
from tests.chain.ledger.kit import Chain


def post_task(world):
    """Returns a function that reads the task's record from the first replica, once the task is there."""
    client = world.get_role("client-0", Client)
    order = steps.order(stop=StopRule(2), test_fraction_ppm=300_000, validation=Holdout(100_000))
    key = world.command("client-0", lambda: client.submit(order, cut_standing_data()[1], b""))
    assert world.run_until(lambda: client.read_status(key).task, 20_000)
    task_id = client.read_status(key).task_id
    return lambda: find_task(world.hosts["replica-0"].disk, task_id)


def get_store(world):
    return world.get_role("replica-0", Replica).chain


def build_rival(world, fork_height):
    """A fork with more work that lacks the task. It is made with the network's own keys."""
    KEYS.update({host.keys.node: host.keys for host in world.hosts.values()})
    rival = Chain(genesis=world.genesis)
    for stored in list(get_store(world).list_active(1))[:fork_height]:
        rival.add(stored.block)
        rival.approval = stored.approval
    while not is_better_chain(rival.head, get_store(world).head):
        rival.mine(miner=KEYS[world.genesis.standing.miners[rival.height % 2]], gap_ms=400)
    rival.mine(miner=KEYS[world.genesis.standing.miners[0]], gap_ms=400)
    return rival.blocks[fork_height:]


def test_a_task_is_drawn_again_and_delivered_after_a_reorganisation_of_its_payment():
    world = World(1)
    read_task = post_task(world)
    assert world.run_until(lambda: read_task() and read_task().phase == "training", 20_000)
    terms, replica = read_task().terms, world.get_role("replica-0", Replica)
    blocks = build_rival(world, read_task().contract.height - 1)
    # Only the first replica is told. The others must fetch the fork from it.
    world.now_ms = max(world.now_ms, blocks[-1].block.header.zero_nonce.time_ms)
    world.command("replica-0", lambda: [replica.add_verified(stored) for stored in blocks])
    assert read_task() is None
    assert world.run_until(lambda: read_task() and read_task().phase == "closed", 40_000)
    assert read_task().outcome == "evaluated"
    assert read_task().terms.seed != terms.seed
    assert verify_chain(world.hosts["replica-2"].disk).transactions["PAY_FOR_TASK"] == 1


def test_the_chain_grows_beside_a_stalled_task_and_a_wiped_replica_catches_up():
    world = World(2, params=replace(LOCAL, stall_timeout_ms=8_000))
    read_task = post_task(world)
    world.crash("client-0")
    world.crash("replica-2")
    assert world.run_until(lambda: read_task() and read_task().phase == "training", 30_000)
    stalled_height = get_store(world).head.tip.height
    world.hosts["replica-2"].disk = MemoryStore()
    world.start("replica-2")
    assert world.run_until(lambda: read_task().phase == "closed", 20_000)
    assert (read_task().outcome, read_task().blocks) == ("stalled", 0)
    # The standing task waits 3 seconds for each block, so the stall's 8 take three of them.
    assert get_store(world).head.tip.height >= stalled_height + 3
    disks = [host.disk for host in world.list_hosts("replica")]
    assert world.run_until(lambda: len(set(map(hash_state, disks))) == 1, 5_000)


def test_the_papers_preset_makes_verified_blocks():
    """With nonces enough that it takes seconds of training, not minutes."""
    world = World(3, params=replace(PAPER, batch_bytes_per_nonce=34))
    assert world.run_until(lambda: get_store(world).head.tip.height >= 2, 60_000)
    assert verify_chain(world.hosts["replica-0"].disk).transactions["BUY_TICKETS"] > 0
