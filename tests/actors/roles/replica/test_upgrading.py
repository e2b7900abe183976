"""A replica on either side of an upgrade: it has newer rules than its chain, or older ones."""

import pytest
from msgspec.structs import astuple, replace

from actors.core import wire
from actors.roles.replica.chain_store import read_active_block
from actors.roles.replica.verify import verify_chain
from chain.codec import ZERO_HASH, encode
from chain.errors import UpgradeNeededError
from chain.ledger.types import transactions as tx
from chain.ledger.types.block import Block, VerifiedBlock
from chain.ledger.types.header import WorkProof
from chain.ledger.versions import RULEBOOK
from tests.actors.roles.replica.bench import PEER, Bench
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, CLIENT, MINERS, REPLICAS, VERIFIERS
from tests.chain.ledger.kit import FIRST_RELEASE, add_rules


class LaterProof(WorkProof, frozen=True):
    second_beacon: bytes


class LaterBlock(Block, frozen=True):
    work: LaterProof


class LaterVerifiedBlock(VerifiedBlock, frozen=True):
    block: LaterBlock


LATER_RELEASE = add_rules(block_type=LaterVerifiedBlock)


def mine_in_the_later_layout(chain):
    chain.rulebook = LATER_RELEASE
    block = chain.next_block()
    return chain.add(LaterBlock(block.header, LaterProof(*astuple(block.work), b"new"), block.transactions))


def serve_whole_chain(chain):
    """What a replica of the later release answers to one that starts from nothing."""
    server = Bench(chain.genesis, keys=PEER, rulebook=LATER_RELEASE)
    server.sync(chain)
    server.tell(REPLICAS[0], wire.WantBlocks(()))
    return server, server.heard(REPLICAS[0], wire.Blocks)[0]


def test_blocks_of_two_layouts_are_stored_served_and_verified(chain):
    block = mine_in_the_later_layout(chain)
    server, answer = serve_whole_chain(chain)
    assert answer.blocks == tuple(map(encode, chain.blocks))
    assert read_active_block(server.disk, 2, LATER_RELEASE).block.work.second_beacon == b"new"
    assert verify_chain(server.disk, LATER_RELEASE).tip == block.hash


def test_a_replica_that_cannot_even_decode_the_new_blocks_stops_and_says_why(chain):
    mine_in_the_later_layout(chain)
    with pytest.raises(UpgradeNeededError, match="upgrade needed: the network runs version 3"):
        Bench(chain.genesis).tell(PEER, serve_whole_chain(chain)[1])


def test_an_unproven_claim_of_new_rules_stops_nobody(chain, bench):
    tip = chain.head.tip.hash
    mine_in_the_later_layout(chain)
    answer = serve_whole_chain(chain)[1]
    true = answer.upgrades[-1]
    for upgrades in [(), (replace(true, votes=true.votes[:2]),), (replace(true, parent=ZERO_HASH),)]:
        bench.tell(PEER, replace(answer, upgrades=upgrades))
        assert bench.tip == tip


def test_a_store_that_a_later_release_has_upgraded_is_refused(chain):
    mine_in_the_later_layout(chain)
    disk = serve_whole_chain(chain)[0].disk
    with pytest.raises(UpgradeNeededError):
        Bench(chain.genesis, disk)
    with pytest.raises(UpgradeNeededError):
        verify_chain(disk)


@pytest.fixture
def pending():
    """A replica of this release, on a chain of the first rules that has a task in training."""
    chain, task = steps.bring_task_to("training", rulebook=FIRST_RELEASE)
    chain.rulebook = RULEBOOK
    return chain, task, Bench.following(chain)


def test_until_the_upgrade_is_mined_an_old_task_is_neither_shown_nor_closed_nor_missing(pending):
    chain, task, bench = pending
    bench.tell(CLIENT, wire.Follow(None, (task,), False))
    (view,) = bench.heard(CLIENT, wire.View)
    assert set(view.upgrade_seats) == {keys.node for keys in VERIFIERS}
    assert view.missing_tasks == ()
    chain.mine()
    assert [it.terms for it in view.tasks] == [chain.task(chain.genesis.standing.task).terms]
    bench.sync(chain)
    (view,) = bench.heard(CLIENT, wire.View)
    assert (view.upgrade_seats, view.find_task(task).outcome) == ((), "interrupted")
    assert view.closed_versions == ((task, 1),)


def test_miners_get_a_template_once_a_quorum_has_voted(pending):
    chain, _, bench = pending
    payment = chain.transfer(ALICE, BOB, 5)
    bench.submit(payment)
    bench.tell(MINERS[0], wire.Follow(None, (), True))
    *votes, last = chain.make_upgrade().votes
    stale = chain.make_upgrade(parent=ZERO_HASH).votes[-1]
    for vote in (*votes, *votes, stale, *chain.make_upgrade([BOB]).votes, replace(last, signature=bytes(65))):
        bench.tell(VERIFIERS[0], wire.UpgradeApproval(vote))
        assert bench.heard(MINERS[0], wire.Template) == []
    bench.tell(VERIFIERS[0], wire.UpgradeApproval(last))
    (template,) = bench.heard(MINERS[0], wire.Template)
    assert isinstance(template.transactions[0].body.payload, tx.Upgrade)
    assert payment in template.transactions
    block = chain.next_block(reward=template.reward, edit_body=lambda body: [body[0], *template.transactions])
    assert chain.rejection(block) is None
