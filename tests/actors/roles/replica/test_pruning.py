"""Dropping old blocks and closed tasks."""

import pytest

from actors.core import wire
from actors.roles.replica import history_sync, pruning, queries, snapshots
from actors.roles.replica.chain_store import BLOCKS, HEIGHTS
from actors.roles.replica.verify import verify_chain
from chain.errors import Reason
from chain.ledger.state.tables import BLOCK_INDEX, CLOSED_TASKS, COINS, TASK_VERSIONS
from tests.actors.roles.replica.site import FAR, Replicas, grow, make_history
from tests.actors.roles.replica.test_snapshots import agrees, invite
from tests.chain.ledger.cast import ALICE, CLIENT, MINERS, REPLICAS
from tests.chain.ledger.kit import Chain, find_reason

HOME, PEER = REPLICAS[:2]


@pytest.fixture
def home():
    chain, task = make_history()
    net = Replicas(chain)
    disk = net.start(HOME, REPLICAS[:2])
    net.feed(HOME, chain)
    return net, disk, chain, task


def list_heights(disk):
    return [it.block.height for it in queries.query_blocks(disk, 1, 100)]


def test_all_that_is_final_and_not_its_own_goes_and_the_rules_give_the_same(home, monkeypatch):
    net, disk, chain, _ = home
    monkeypatch.setattr(pruning, "_BATCH_BLOCKS", 5)
    reports = net.prune(HOME, nodes=[ALICE])
    assert [(it.blocks, it.tasks) for it in reports] == [(5, 1), (5, 0), (5, 0), (1, 0), (0, 0)]
    assert (list_heights(disk), CLOSED_TASKS.values(disk)) == ([17, 18], [])
    assert [it.height for it in BLOCK_INDEX.values(disk)] == [0, *range(12, 19)]
    net.start(HOME, disk=disk)
    net.feed(HOME, grow(chain, 5))
    assert agrees(disk, chain)
    assert (verify_chain(disk).base.height, verify_chain(disk).height) == (16, 23)


@pytest.mark.parametrize("kind", ["nodes", "wallets"])
def test_its_own_task_stays_with_its_blocks(home, kind):
    net, disk, _, task = home
    before = queries.query_task(disk, task), queries.query_activity(disk, task)
    net.prune(HOME, **{kind: [CLIENT]})
    assert (queries.query_task(disk, task), queries.query_activity(disk, task)) == before
    assert list_heights(disk) == [*(it.height for it in before[1]), 17, 18]
    assert len(before[1]) == 2


def test_recent_blocks_stay_with_their_tasks_and_with_none_old_nothing_changes(home):
    net, disk, chain, task = home
    assert net.prune(HOME, since_ms=0) == [pruning.PruneReport()]
    assert verify_chain(disk).base is None
    net.prune(HOME, since_ms=chain.blocks[2].block.header.zero_nonce.time_ms)
    assert list_heights(disk) == list(range(3, 19))
    assert queries.query_task(disk, task)


def test_a_side_branch_goes_once_it_cannot_win():
    chain = grow(Chain(checkpoint_blocks=4, checkpoint_depth_blocks=1), 3)
    net, dead = Replicas(chain), chain.fork()
    disk = net.start(HOME, REPLICAS[:2])
    dead.mine(miner=MINERS[1])
    dead.mine()
    live = grow(chain, 3).fork()
    live.mine(miner=MINERS[1])
    for branch in (dead, live, grow(chain, 2)):
        net.tell(HOME, PEER, wire.Blocks.of(branch.blocks))
    assert net.prune(HOME, since_ms=0)[0].blocks == 2
    assert set(HEIGHTS.list_keys(disk)) == {it.block.hash for it in (*chain.blocks, *live.blocks)}


@pytest.mark.parametrize(
    ("table", "reason"),
    [(COINS, Reason.BAD_STATE), (snapshots.PIECES, Reason.BAD_STATE), (BLOCKS, Reason.UNKNOWN_BLOCK)],
)
def test_verifying_a_pruned_store_finds_a_lost_record(home, table, reason):
    net, disk, chain, _ = home
    net.prune(HOME, since_ms=chain.blocks[9].block.header.zero_nonce.time_ms)
    key = chain.blocks[10].block.hash if table is BLOCKS else table.list_keys(disk)[0]
    disk.commit({table.prefix + key: None})
    assert find_reason(verify_chain, disk) is reason


def test_a_replica_that_lost_its_store_gets_the_homes_own_tasks_back(home, monkeypatch):
    net, disk, chain, task = home
    monkeypatch.setattr(history_sync, "PIECE_BYTES", 1_000)
    net.prune(HOME, wallets=[CLIENT])
    fresh = net.start(PEER, REPLICAS[:2])
    net.run(10)
    assert agrees(fresh, chain)
    assert len(net.heard(PEER, wire.History)) > 2
    for table in (BLOCKS, CLOSED_TASKS, TASK_VERSIONS):
        assert list(fresh.scan(table.prefix)) == list(disk.scan(table.prefix))
    assert queries.query_activity(fresh, task) == queries.query_activity(disk, task)
    assert verify_chain(fresh).base == verify_chain(disk).base


def test_so_does_one_that_was_down_on_a_fork_while_the_home_was_pruned(home):
    net, _, chain, _ = home
    fork = Chain(genesis=chain.genesis)
    fork.mine(miner=MINERS[1])
    net.prune(HOME)
    stale = net.start(PEER)
    net.feed(PEER, fork)
    net.start(PEER, REPLICAS[:2], disk=stale)
    net.run(10)
    assert agrees(stale, chain)
    assert (list_heights(stale), verify_chain(stale).height) == ([17, 18], 18)


def test_a_pruned_site_invites_a_newcomer_and_forgets_only_invites_that_it_cannot_serve(home):
    net, _, chain, _ = home
    invite(net, HOME)
    net.feed(HOME, grow(chain, 4))
    assert net.prune(HOME)[0].snapshots == 1
    net.feed(HOME, grow(chain, 4))
    disk = net.start(FAR[0], checkpoint=invite(net, HOME))
    net.link(FAR[0], HOME)
    net.run(2)
    assert agrees(disk, chain)


def test_one_who_needs_pruned_blocks_says_so_and_turns_to_a_site_that_has_them(home, caplog):
    net, _, chain, _ = home
    net.prune(HOME)
    disk = net.start(FAR[0])
    net.link(FAR[0], HOME)
    net.run(3)
    assert [it[:60] for it in caplog.messages] == [
        "cannot catch up: no neighbour keeps the blocks before 17. Wa"
    ]
    net.start(FAR[1])
    net.feed(FAR[1], chain)
    net.link(FAR[0], HOME, FAR[1])
    net.run(2)
    assert agrees(disk, chain)
