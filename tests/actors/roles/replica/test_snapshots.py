"""Starting from a checkpoint, in place of the genesis block."""

import dataclasses

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.roles.replica import snapshots
from actors.roles.replica.chain_store import read_first_height
from actors.roles.replica.role import Replica
from actors.roles.replica.verify import hash_state, verify_chain
from actors.simulator.sites import SitePlan
from chain.errors import Reason
from chain.ledger.state.tables import BLOCK_INDEX, COINS, HEAD, height_key, read_head
from chain.ledger.types.records import Coin
from chain.storage import Overlay
from tests.actors.roles.gateway.bench import Bench as Sites
from tests.actors.roles.replica.bench import Bench
from tests.actors.roles.replica.site import FAR, GATEWAY, Replicas, grow, make_history
from tests.chain.ledger.cast import ALICE, BOB, MINERS, REPLICAS
from tests.chain.ledger.kit import Chain

OLD, NEW = FAR[0], REPLICAS[0]


@pytest.fixture
def chain(monkeypatch):
    monkeypatch.setattr(snapshots, "PIECE_BYTES", 8_000)
    return make_history()[0]


@pytest.fixture
def net(chain):
    net = Replicas(chain)
    net.start(OLD)
    net.feed(OLD, chain)
    return net


def invite(net, keys=OLD):
    return net.order(keys, lambda replica: replica.make_snapshot())


def agrees(disk, chain):
    return snapshots.cut_pieces(disk)[0] == snapshots.cut_pieces(chain.state)[0]


def test_there_is_no_snapshot_before_a_block_is_final():
    assert Bench.following(grow(Chain(), 2)).replica.make_snapshot() is None


def test_a_newcomer_fetches_only_the_state_and_the_blocks_after_it(net, chain):
    checkpoint = invite(net)
    assert (checkpoint.height, checkpoint.block) == (16, chain.blocks[15].block.hash)
    disk = net.start(NEW, checkpoint=checkpoint)
    net.link(NEW, OLD)
    net.run(2)
    assert agrees(disk, chain)
    assert len(net.heard(NEW, wire.SnapshotPiece)) > 2
    assert [len(it.blocks) for it in net.heard(NEW, wire.Blocks)] == [2]
    assert (verify_chain(disk).base, read_first_height(disk)) == (checkpoint, 17)

    net.start(NEW, disk=disk, checkpoint=checkpoint)
    grow(chain, 4)
    for keys in (OLD, NEW):
        net.feed(keys, chain)
    assert agrees(disk, chain)
    assert invite(net, NEW) == invite(net) != checkpoint


def test_a_restart_loses_no_piece_and_roles_hear_nothing_meanwhile(net, chain):
    checkpoint, follow = invite(net), wire.Follow(None, (), False)
    disk = net.start(NEW, checkpoint=checkpoint)
    net.tamper = lambda sender, message: None if len(net.heard(NEW, wire.SnapshotPiece)) == 2 else message
    net.link(NEW, OLD)
    net.tamper = lambda sender, message: message
    net.start(NEW, disk=disk, checkpoint=checkpoint)
    net.tell(NEW, GATEWAY, follow)
    net.tell(NEW, ALICE, follow, wire.Submit((chain.transfer(ALICE, BOB, 10**18),)))
    assert net.heard(GATEWAY, wire.View)
    net.run(4)
    assert not net.heard(ALICE, wire.View | wire.Refusal)
    hashes = [it.hash for it in net.heard(NEW, wire.SnapshotPiece)]
    assert len(hashes) == len(set(hashes)) > 2
    net.tell(NEW, ALICE, follow)
    assert [it.head for it in net.heard(ALICE, wire.View)] == [chain.head]


def test_a_false_piece_is_reported_and_not_stored_and_another_neighbour_serves(net, chain):
    net.start(FAR[1])
    net.feed(FAR[1], chain)
    assert invite(net, FAR[1]) == invite(net)
    disk = net.start(NEW, checkpoint=invite(net))

    def forge(sender, message):
        is_forged = sender == OLD.node and isinstance(message, wire.SnapshotPiece)
        return replace(message, data=b"forged" + message.data) if is_forged else message

    net.tamper = forge
    net.link(NEW, OLD)
    assert [it.node for it in net.heard(GATEWAY, wire.Misbehaviour)] == [OLD.node]
    assert not list(disk.scan(snapshots.PIECES.prefix))
    net.link(NEW, OLD, FAR[1])
    net.run(2)
    assert agrees(disk, chain)


def test_if_nobody_has_it_the_newcomer_syncs_from_genesis_and_can_serve_it(net, chain, caplog):
    checkpoint = invite(net)
    net.order(OLD, lambda replica: snapshots.drop_snapshot(replica.context.store, checkpoint))
    disk = net.start(NEW, checkpoint=checkpoint)
    net.link(NEW, OLD)
    net.run(7)
    assert hash_state(disk) == hash_state(chain.state)
    assert verify_chain(disk).base is None
    assert snapshots.has_snapshot(disk, checkpoint)
    assert caplog.messages == ["nobody has the snapshot of block 16, so this replica syncs from genesis"]


def test_a_fork_that_misses_the_checkpoint_never_wins_however_final_it_is(net, chain, caplog):
    fork = Chain(genesis=chain.genesis)
    fork.mine(miner=MINERS[1])
    grow(fork, 19)
    disk = net.start(NEW, REPLICAS[:2], checkpoint=invite(net))
    net.tell(NEW, REPLICAS[1], wire.Blocks.of(fork.blocks))
    replica = net.roles[NEW.node]
    assert (net.height(NEW), replica.rejections) == (15, {Reason.BELOW_CHECKPOINT: 1})
    assert "does not pass through the invite's checkpoint" in caplog.text
    net.tell(NEW, REPLICAS[1], wire.Blocks.of(chain.blocks))
    assert hash_state(disk) == hash_state(chain.state)


def test_a_checkpoint_whose_state_is_of_another_block_is_not_used(net, caplog):
    disk = net.start(NEW, checkpoint=replace(invite(net), block=bytes(32)))
    net.link(NEW, OLD)
    assert "the snapshot of block 16 is of no use" in caplog.text
    assert snapshots.BASE.get(disk, b"") is None


def test_a_home_with_a_past_skips_to_no_strangers_snapshot(net, chain):
    disk = net.start(NEW)
    net.order(NEW, lambda replica: replica.add_verified(chain.blocks[0]))
    net.start(NEW, disk=disk, checkpoint=invite(net))
    net.link(NEW, OLD)
    net.run(2)
    assert hash_state(disk) == hash_state(chain.state)


def test_all_of_a_sites_replicas_get_it_from_the_one_that_speaks(net, chain):
    disks = [net.start(keys, REPLICAS[:2], checkpoint=invite(net)) for keys in REPLICAS[:2]]
    net.link(NEW, OLD)
    net.run(10)
    assert [agrees(disk, chain) and read_first_height(disk) for disk in disks] == [17, 17]


def test_peers_copy_a_snapshot_although_their_undo_data_has_gone_and_keep_only_a_few(chain, monkeypatch):
    monkeypatch.setattr(snapshots, "MAX_SNAPSHOTS", 2)
    net, made = Replicas(chain), []
    disk = net.start(NEW, REPLICAS[:2])
    for _ in range(3):
        net.feed(NEW, grow(chain, 4))
        made.append(invite(net, NEW))
    late = net.start(REPLICAS[1], REPLICAS[:2])
    net.run(31)
    assert snapshots.SNAPSHOTS.values(late) == snapshots.SNAPSHOTS.values(disk) == made[1:]
    assert list(late.scan(snapshots.PIECES.prefix)) == list(disk.scan(snapshots.PIECES.prefix))
    assert not list(disk.scan(snapshots.PIECES.prefix + made[0].state_hash))


def test_a_snapshot_of_several_large_pieces_crosses_real_gateways(monkeypatch):
    monkeypatch.setattr(snapshots, "PIECE_BYTES", 40_000)
    world = Sites((SitePlan("hub", listens=True),))
    hub = world.get_role("replica-0", Replica)
    state = Overlay(world.hosts["replica-0"].disk)
    head = read_head(state)
    tip = replace(head.tip, height=1, hash=b"t" * 32)
    HEAD.put(state, b"", replace(head, recent=(tip,), work=b"w" * 32, supply_atoms=head.supply_atoms + 2_000))
    BLOCK_INDEX.put(state, height_key(1), tip)
    for index in range(2_000):
        COINS.put(state, BOB.node + index.to_bytes(34, "big"), Coin(1))
    checkpoint = snapshots.save_snapshot(hub.context.store, state)
    world.command("replica-0", lambda: hub.chain.start_from(checkpoint))
    world.add_site(SitePlan("new"))
    host = world.hosts["replica-1"]
    world.crash(host.name)
    host.make_role = lambda setup: Replica(dataclasses.replace(setup, checkpoint=checkpoint))
    world.start(host.name)
    assert world.run_until(lambda: snapshots.BASE.get(host.disk, b"") == checkpoint, 30_000)
    assert snapshots.cut_pieces(host.disk)[0] == checkpoint
    assert world.list_bans("new") == world.list_bans("hub") == {}
