"""What replicas do when the two sides of a partition meet again."""

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.roles.replica.double_votes import SEEN_VOTES
from actors.roles.replica.verify import verify_chain
from chain.errors import Reason
from chain.ledger.types.transactions import ReportDoubleVote
from tests.actors.roles.replica.bench import GOSSIP, PEER, Bench
from tests.chain.ledger.kit import Chain
from tests.chain.ledger.test_checkpoints import double_vote, split, vote


def list_reported(bench):
    payloads = (transaction.body.payload for transaction in bench.waiting)
    return {it.validator for it in payloads if isinstance(it, ReportDoubleVote)}


def test_a_replica_leaves_a_heavier_fork_for_a_final_one():
    final, heavier = split()
    final.mine(*vote(final)[:9])
    heavier.mine_to(12)
    bench = Bench.following(heavier)
    bench.tell(PEER, wire.Tip(final.head))
    assert bench.heard(PEER, wire.WantBlocks)
    bench.sync(final)
    assert bench.agrees_with(final)
    assert verify_chain(bench.disk).tip == bench.tip


def test_withheld_votes_undo_no_block_of_a_chain_that_has_their_checkpoint():
    chain = split()[0]
    withheld = chain.fork()
    withheld.mine(*vote(withheld)[:9])
    chain.mine_to(12)
    bench = Bench.following(chain)
    bench.sync(withheld)
    assert bench.agrees_with(chain)
    assert bench.replica.chain.final_height == 6


@pytest.mark.parametrize("is_mined", [False, True])
def test_a_double_vote_is_reported_even_after_a_restart(is_mined):
    left, right = split()
    first, second = double_vote(left, right)
    bench = Bench.following(left)
    bench.submit(first)
    bench = Bench(left.genesis, bench.disk)
    if is_mined:
        right.mine(second)
        bench.sync(right)
    else:
        bench.submit(second)
    assert list_reported(bench) == {first.signer}
    assert bench.heard(GOSSIP, wire.Submit)


def test_if_both_forks_are_final_the_double_voters_are_still_reported():
    left, right = split()
    here, there = vote(left), vote(right)
    left.mine(*here[:9])
    right.mine(*there[3:])
    bench = Bench.following(left)
    bench.sync(right)
    assert bench.replica.rejections == {Reason.BELOW_CHECKPOINT: 1}
    assert list_reported(bench) == {it.signer for it in here[3:9]}


def test_a_forged_vote_neither_blames_nor_hides():
    left, right = split()
    first, second = double_vote(left, right)
    forged = replace(second, signature=first.signature)
    bench = Bench.following(left)
    bench.submit(forged, first, forged)
    assert list_reported(bench) == set()
    bench.submit(second)
    assert list_reported(bench) == {first.signer}


def test_votes_are_forgotten_once_their_stakes_are_free():
    chain = Chain(checkpoint_blocks=2, checkpoint_depth_blocks=1)
    while chain.head.checkpoint_height < 44:
        chain.mine(*(vote(chain) if chain.head.checkpoint_poll else ()))
    heights = {int.from_bytes(key[:4], "big") for key in SEEN_VOTES.list_keys(Bench.following(chain).disk)}
    assert heights == set(range(8, 46, 2))
