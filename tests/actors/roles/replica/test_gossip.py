"""Gossip between sites, and what a neighbour can and cannot make a replica do."""

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.roles.replica import block_sync, intake
from actors.roles.replica.queries import query_stakeholders
from actors.roles.replica.relay import DUST_ATOMS, MIN_FEE_ATOMS
from chain.crypto.hashes import hash_of
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.ledger.types import transactions as tx
from chain.params import COIN
from tests.actors.roles.replica.site import FAR, GATEWAY, Replicas
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, KEYS, MINERS, REPLICAS, STRANGER, VERIFIERS
from tests.chain.ledger.kit import Chain

HERE, (NEAR, OTHER, THIRD) = REPLICAS[0], FAR
FORGERY = sign(STRANGER, bytes(32), tx.Transfer()).signature


def connect(chain, *running):
    """`HERE` has all of `FAR` for neighbours. The test speaks for those that do not run."""
    net = Replicas(chain)
    for keys in (HERE, *running):
        net.start(keys, REPLICAS[:2] if keys is HERE else ())
        net.feed(keys, chain)
    net.link(HERE, *FAR)
    return net, net.roles[HERE.node]


def announce(chain, block):
    claim = sign(KEYS[block.miner], chain.network, tx.BlockClaim(block.header, block.work))
    return wire.NewBlock(claim, block.transactions)


def hand(net, item_id, item, sender=NEAR):
    net.tell(HERE, sender, wire.Inventory((item_id,)), wire.Items((item,)))


def pay(chain, fee=MIN_FEE_ATOMS, amounts=(COIN,)):
    return chain.pay(ALICE, tx.Transfer(), 0, [tx.Output(BOB.node, it) for it in amounts], fee)


def list_blamed(net):
    return [it.node for it in net.heard(GATEWAY, wire.Misbehaviour)]


def test_a_payment_and_a_block_cross_each_link_once_and_reach_the_peers(chain):
    net, _ = connect(chain, NEAR, OTHER)
    payment = pay(chain)
    net.tell(NEAR, ALICE, wire.Submit((payment,)))
    net.run(2)
    assert payment.id in net.roles[OTHER.node].mempool.entries
    assert wire.Submit((payment,)) in net.heard(REPLICAS[1], wire.Submit)
    block = chain.mine(payment)
    net.tell(NEAR, MINERS[0], announce(chain, block), wire.Submit(chain.approval))
    net.run(4)
    assert net.height(OTHER) == block.height
    items = [it for keys in (HERE, OTHER) for items in net.heard(keys, wire.Items) for it in items.items]
    assert items.count(wire.Submit((payment,))) == items.count(announce(chain, block)) == 2
    assert not net.heard(NEAR, wire.Items)


@pytest.mark.parametrize(
    ("fee", "amounts", "is_taken"),
    [
        (MIN_FEE_ATOMS, (DUST_ATOMS, DUST_ATOMS - 1), True),
        (MIN_FEE_ATOMS - 1, (COIN,), False),
        (MIN_FEE_ATOMS, (COIN,) * 10, False),
        (MIN_FEE_ATOMS, (DUST_ATOMS - 1,) * 2, False),
    ],
)
def test_only_a_foreign_payment_needs_a_fee_and_no_dust(chain, fee, amounts, is_taken):
    net, replica = connect(chain)
    payment = pay(chain, fee, amounts)
    hand(net, payment.id, wire.Submit((payment,)))
    assert (payment.id in replica.mempool.entries, list_blamed(net)) == (is_taken, [])
    net.tell(HERE, ALICE, wire.Submit((payment,)))
    assert payment.id in replica.mempool.entries


def test_only_a_provable_fault_is_reported(chain):
    net, _ = connect(chain)
    ahead = chain.fork()
    ahead.mine()
    for block in (ahead.next_block(), chain.next_block(gap_ms=7_200_000)):
        hand(net, block.hash, announce(chain, block))
    assert list_blamed(net) == []
    forged, unlucky = replace(pay(chain), signature=FORGERY), chain.next_block(is_lucky=False)
    hand(net, forged.id, wire.Submit((forged,)))
    hand(net, unlucky.hash, announce(chain, unlucky), OTHER)
    net.tell(HERE, THIRD, wire.Tip(ahead.head))
    net.run(1)
    net.tell(HERE, THIRD, wire.Blocks((b"junk",)))
    assert list_blamed(net) == [NEAR.node, OTHER.node, THIRD.node]


def test_what_was_not_asked_for_is_not_looked_at(chain):
    net, replica = connect(chain)
    payment, block = pay(chain), chain.mine()
    net.tell(HERE, OTHER, wire.Inventory((payment.id,)))
    net.tell(
        HERE,
        NEAR,
        wire.Items((wire.Submit((payment,)), announce(chain, block))),
        wire.Blocks.of(chain.blocks),
    )
    assert (payment.id in replica.mempool.entries, replica.pending, net.height(HERE)) == (False, {}, 1)


@pytest.mark.parametrize("is_forged", [False, True])
def test_an_item_that_the_first_withholds_or_forges_comes_from_the_second(chain, is_forged):
    net, replica = connect(chain)
    payment = pay(chain)
    for keys in (NEAR, OTHER):
        net.tell(HERE, keys, wire.Inventory((payment.id,)))
    if is_forged:
        net.tell(HERE, NEAR, wire.Items((wire.Submit((replace(payment, signature=FORGERY),)),)))
    assert not net.heard(OTHER, wire.WantItems)
    net.run(1)
    assert net.heard(OTHER, wire.WantItems) == [wire.WantItems((payment.id,))]
    net.tell(HERE, OTHER, wire.Items((wire.Submit((payment,)),)))
    assert payment.id in replica.mempool.entries


def test_one_who_announces_nothing_real_runs_out_of_credit_and_others_do_not(chain):
    net, replica = connect(chain)
    for batch in range(8):
        net.tell(
            HERE, NEAR, wire.Inventory(tuple(hash_of("nothing", batch, it) for it in range(wire.MAX_ITEMS)))
        )
    assert sum(len(it.ids) for it in net.heard(NEAR, wire.WantItems)) == 1_024
    payment = pay(chain)
    hand(net, payment.id, wire.Submit((payment,)), OTHER)
    assert payment.id in replica.mempool.entries


def test_few_of_a_batch_of_bad_blocks_are_checked(chain):
    net, replica = connect(chain)
    block = chain.next_block(gap_ms=7_200_000)
    blocks = [replace(block, header=replace(block.header, nonce=hash_of("nonce", it))) for it in range(100)]
    items = tuple(announce(chain, it) for it in blocks)
    net.tell(HERE, NEAR, wire.Inventory(tuple(it.hash for it in blocks)), wire.Items(items))
    assert replica.rejections == {Reason.TIME_IN_FUTURE: 15}


def test_a_new_block_on_an_old_parent_is_not_checked(chain):
    late = chain.next_block(miner=MINERS[1])
    chain.mine_to(10)
    net, replica = connect(chain)
    hand(net, late.hash, announce(chain, late))
    assert (replica.pending, replica.rejections) == ({}, {})


def test_a_miner_who_floods_pushes_out_only_its_own_blocks(chain, monkeypatch):
    monkeypatch.setattr(intake, "_MAX_PENDING", 3)
    net, replica = connect(chain)
    blocks = [chain.next_block(miner=MINERS[1]), *(chain.next_block(gap_ms=900 + it) for it in range(4))]
    for block in blocks:
        hand(net, block.hash, announce(chain, block))
    assert list(replica.pending) == [it.hash for it in (blocks[0], *blocks[-2:])]


@pytest.mark.parametrize("drips", [False, True])
def test_a_neighbour_who_claims_a_tip_and_stalls_makes_way(chain, monkeypatch, drips):
    monkeypatch.setattr(block_sync, "_SYNC_BLOCKS", 4)
    net, _ = connect(chain)
    chain.mine_to(12)
    net.tell(HERE, NEAR, wire.Tip(chain.head))
    net.run(1)
    net.start(OTHER)
    net.feed(OTHER, chain)
    for height in range(1, 4):
        net.run(1)
        if drips:
            net.tell(HERE, NEAR, wire.Blocks.of(chain.blocks[height : height + 1]))
    assert net.height(HERE) == (4 if drips else 1)
    net.run(1)
    assert net.height(HERE) == 12


def test_upgrade_votes_cross_and_a_forged_one_is_reported():
    chain = Chain()
    net, _ = connect(chain, OTHER)
    votes = chain.make_upgrade().votes
    hand(net, votes[0].id, wire.UpgradeApproval(replace(votes[0], signature=FORGERY)), THIRD)
    assert list_blamed(net) == [THIRD.node]
    net.run(1)
    for vote in votes:
        hand(net, vote.id, wire.UpgradeApproval(vote))
    net.run(1)
    net.tell(OTHER, MINERS[0], wire.Follow(None, (), True))
    assert net.heard(MINERS[0], wire.Template)[-1].transactions[0].body.payload.votes == votes
    assert len(net.heard(REPLICAS[1], wire.UpgradeApproval)) == len(VERIFIERS)


def test_a_stakeholder_has_a_ticket_or_a_tenth_of_a_coin(chain):
    price = chain.head.ticket_price_atoms
    chain.mine(
        chain.pay(
            ALICE, tx.Transfer(), 0, [tx.Output(BOB.node, price), tx.Output(STRANGER.node, COIN // 10 - 1)]
        )
    )
    chain.mine(steps.buy(chain, BOB, "miner"))
    assert chain.balance(BOB) == 0
    assert query_stakeholders(chain.state, (BOB.node, STRANGER.node, NEAR.node)) == (BOB.node,)
    chain.mine(chain.transfer(ALICE, STRANGER, 1))
    net, _ = connect(chain)
    for asker in (GATEWAY, NEAR):
        net.tell(HERE, asker, wire.WantStakeholders((STRANGER.node,)))
    assert [it.found for it in net.heard(GATEWAY, wire.Stakeholders)] == [(STRANGER.node,)]
    assert not net.heard(NEAR, wire.Stakeholders)
