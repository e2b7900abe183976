"""How a replica takes in blocks, follows forks and catches up."""

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.roles.replica import block_sync
from actors.roles.replica.chain_store import CHANGES
from actors.roles.replica.verify import verify_chain
from chain.crypto.signed import sign
from chain.errors import Invalid, Reason
from chain.ledger.types import transactions as tx
from chain.ledger.types.block import VerifiedBlock
from tests.actors.roles.replica.bench import GOSSIP, PEER, Bench
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, CLIENT, MINERS, REPLICAS, STRANGER, VERIFIERS
from tests.chain.ledger.kit import Chain


def test_a_block_becomes_the_tip_with_a_majority_of_its_verifiers(chain, bench):
    bench.tell(VERIFIERS[0], wire.Follow(None, (), False))
    block = chain.mine()
    bench.offer(block)
    assert [it.header for it in bench.heard(VERIFIERS[0], wire.Candidate)] == [block.header]
    assert len(bench.heard(GOSSIP, wire.NewBlock)) == 1
    bench.submit(*chain.approval[:2])
    assert bench.tip == block.parent
    bench.submit(chain.approval[2])
    assert bench.agrees_with(chain)
    assert bench.heard(VERIFIERS[0], wire.View)[0].head == chain.head
    bench.submit(chain.approval[3])
    assert bench.waiting == list(chain.approval)


def test_a_child_shows_that_its_parent_was_verified(chain, bench):
    parent, child = chain.mine(), chain.mine()
    bench.offer(parent)
    bench.offer(child)
    assert (bench.tip, list(bench.replica.pending)) == (parent.hash, [child.hash])


def test_a_child_without_that_proof_leaves_its_parent_waiting(chain, bench):
    parent = chain.mine()
    chain.approval = chain.approval[:2]
    bench.offer(parent)
    bench.offer(chain.next_block())
    assert (bench.tip, list(bench.replica.pending)) == (parent.parent, [parent.hash])


def test_a_peers_block_with_an_unknown_parent_starts_a_sync(chain, bench):
    chain.mine()
    block = chain.mine()
    claim = sign(MINERS[0], chain.network, tx.BlockClaim(block.header, block.work))
    bench.now_ms += 1_000
    bench.tell(PEER, wire.NewBlock(claim, block.transactions))
    assert bench.replica.rejections == {Reason.UNKNOWN_PARENT: 1}
    assert bench.heard(PEER, wire.WantBlocks) == [wire.WantBlocks((bench.tip, chain.network))]


def test_a_tampered_copy_neither_blocks_nor_replaces_the_honest_block(chain, bench):
    block = chain.mine(chain.transfer(ALICE, BOB, 5))
    repeated = replace(block, transactions=(*block.transactions, block.transactions[-1]))
    unsigned = replace(block.transactions[-1], signature=bytes(65))
    bench.offer(repeated)
    bench.offer(replace(block, transactions=(*block.transactions[:-1], unsigned)))
    assert bench.replica.rejections == {Reason.BAD_MERKLE_ROOT: 1, Reason.BAD_SIGNATURE: 1}
    bench.offer(block)
    bench.offer(repeated)
    assert [it.transactions for it in bench.heard(GOSSIP, wire.NewBlock)] == [block.transactions]
    bench.submit(*chain.approval)
    assert bench.agrees_with(chain)


def test_a_block_from_the_future_is_taken_when_its_time_comes(chain, bench):
    block = chain.mine(gap_ms=bench.now_ms + 1_001 - chain.head.tip.time_ms)
    bench.offer(block)
    assert bench.replica.rejections == {Reason.TIME_IN_FUTURE: 1}
    bench.now_ms += 1
    bench.sync(chain)
    assert bench.tip == block.hash


def test_a_miner_must_sign_for_its_block(chain, bench):
    block = chain.next_block()
    bench.offer(block, claimant=BOB)
    forged = replace(sign(BOB, chain.network, tx.BlockClaim(block.header, block.work)), signer=block.miner)
    bench.tell(BOB, wire.NewBlock(forged, block.transactions))
    assert bench.replica.rejections == {Reason.NOT_A_MEMBER: 1, Reason.BAD_SIGNATURE: 1}
    assert not bench.replica.pending


def test_a_replica_reports_a_bogus_block():
    chain, task = steps.bring_task_to("training")
    bench = Bench.following(chain)
    bench.offer(chain.next_block(task=task, miner=MINERS[2], is_lucky=False))
    bench.mine_template(chain)
    assert MINERS[2].node not in chain.task(task).list_seated("miner")


def test_a_reorganisation_returns_displaced_transactions_and_drops_conflicts(chain, bench):
    rival = chain.fork()
    kept, both = chain.transfer(CLIENT, BOB, 1), chain.transfer(CLIENT, BOB, 2, coin=1)
    chain.mine(chain.transfer(ALICE, BOB, 7), kept, both)
    bench.sync(chain)
    rival.mine(rival.transfer(ALICE, STRANGER, 7), both)
    rival.mine()
    bench.sync(rival)
    assert bench.agrees_with(rival)
    assert bench.waiting == [*rival.approval, kept]
    assert bench.heard(GOSSIP, wire.Submit) == [wire.Submit((kept,))]
    chain.mine_to(rival.height + 1)
    bench.sync(chain)
    assert bench.agrees_with(chain)
    assert verify_chain(bench.disk).tip == chain.head.tip.hash


def test_a_coin_of_one_fork_cannot_be_spent_on_another(chain, bench):
    rival, gift = chain.fork(), chain.transfer(ALICE, BOB, 7)
    chain.mine(gift)
    bench.sync(chain)
    bench.offer(rival.next_block(rival.sign(BOB, tx.Transfer(), [tx.OutPoint(gift.id, 0)])))
    assert bench.replica.rejections == {Reason.UNKNOWN_INPUT: 1}


def test_a_longer_fork_that_is_invalid_changes_nothing(chain, bench):
    rival = chain.fork()
    chain.mine(gap_ms=250)
    chain.mine(gap_ms=250)
    bench.sync(chain)
    first, again = rival.transfer(ALICE, BOB, 7), rival.transfer(ALICE, STRANGER, 7)
    rival.mine(first)
    rival.mine()
    bench.tell(PEER, wire.Blocks.of((*rival.blocks, VerifiedBlock(rival.next_block(again), ()))))
    assert bench.replica.rejections == {Reason.UNKNOWN_INPUT: 1}
    assert bench.agrees_with(chain)


def test_a_peer_must_show_that_a_block_was_verified(chain, bench):
    block = chain.mine()
    bench.tell(PEER, wire.Blocks.of((VerifiedBlock(block, chain.approval[:2]),)))
    assert (bench.tip, bench.replica.rejections) == (block.parent, {Reason.TOO_FEW_APPROVALS: 1})


@pytest.mark.parametrize(("fork_height", "is_followed"), [(1, False), (2, True)])
def test_nothing_reorganises_below_a_checkpoint_even_after_a_restart(fork_height, is_followed):
    chain = Chain(checkpoint_blocks=2, checkpoint_depth_blocks=1)
    chain.mine_to(fork_height)
    rival = chain.fork()
    chain.mine_to(3)
    chain.mine(*(chain.sign(it, tx.CheckpointVote(2, chain.head.checkpoint_poll.block)) for it in VERIFIERS))
    rival.mine(miner=MINERS[1])
    rival.mine_to(5)
    bench = Bench(chain.genesis, Bench.following(chain).disk)
    assert [CHANGES.get(bench.disk, it.block.hash) is None for it in chain.blocks] == [
        True,
        True,
        False,
        False,
    ]
    bench.sync(rival)
    assert bench.agrees_with(rival if is_followed else chain)
    assert bench.replica.rejections == ({} if is_followed else {Reason.BELOW_CHECKPOINT: 1})
    assert bench.replica.chain.final_height == 2
    assert verify_chain(bench.disk).tip == bench.tip


@pytest.mark.parametrize("own_blocks", [0, 7])
def test_a_replica_catches_up_in_batches_from_nothing_or_from_a_long_fork(monkeypatch, own_blocks):
    monkeypatch.setattr(block_sync, "_SYNC_BLOCKS", 3)
    chain, _ = steps.bring_task_to("settling")
    other = Chain()
    other.mine_to(own_blocks)
    ahead, behind = Bench.following(chain), Bench(chain.genesis, keys=PEER)
    behind.tell(REPLICAS[2], wire.Blocks.of(other.blocks))
    behind.tell(REPLICAS[0], wire.Tip(chain.head))
    batches = 0
    while requests := behind.heard(REPLICAS[0], wire.WantBlocks):
        ahead.tell(PEER, *requests)
        batches += len(ahead.heard(PEER, wire.Blocks))
        behind.tell(REPLICAS[0], *ahead.heard(PEER, wire.Blocks))
    assert (batches, behind.agrees_with(chain)) == (4, True)


def test_a_restarted_replica_can_build_on_its_tip(chain, bench):
    Bench(chain.genesis, bench.disk).mine_template(chain)
    assert verify_chain(bench.disk).height == 2


def test_another_network_cannot_open_the_store(bench):
    with pytest.raises(Invalid, match="wrong network: the store holds the chain of another genesis block"):
        Bench(Chain("another").genesis, bench.disk)
