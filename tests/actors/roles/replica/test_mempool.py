from actors.core import wire
from chain.codec import encode
from chain.errors import Reason
from chain.ledger.types import transactions as tx
from tests.actors.roles.replica.bench import GOSSIP, PEER, Bench
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, CLIENT, STRANGER
from tests.chain.ledger.kit import Chain, find_reason


def test_the_first_of_two_conflicting_transfers_stays(chain, bench):
    first, second = chain.transfer(ALICE, BOB, 1), chain.transfer(ALICE, STRANGER, 1, fee=1_000)
    bench.submit(first, second, first)
    assert bench.waiting == [*chain.approval, first]
    assert bench.heard(ALICE, wire.Refusal) == [wire.Refusal(second.id, "double spend")]
    assert bench.heard(GOSSIP, wire.Submit) == [wire.Submit((first,))]


def test_what_a_peer_relays_is_not_relayed_again(chain, bench):
    bench.submit(chain.transfer(ALICE, BOB, 1), chain.transfer(ALICE, BOB, 2), sender=PEER)
    assert (len(bench.waiting), bench.said) == (len(chain.approval) + 1, [])


def test_a_block_evicts_what_conflicts_with_it_and_what_depended_on_that(chain, bench):
    loser, bystander = chain.transfer(ALICE, BOB, 5), chain.transfer(CLIENT, BOB, 5)
    bench.submit(loser, chain.sign(BOB, tx.Transfer(), [tx.OutPoint(loser.id, 0)]), bystander)
    chain.mine(chain.transfer(ALICE, STRANGER, 5))
    bench.sync(chain)
    assert bench.waiting == [*chain.approval, bystander]


def test_a_payment_posted_again_just_after_its_block_is_not_called_refused(chain, bench):
    transfer = chain.transfer(ALICE, BOB, 5)
    bench.submit(transfer)
    bench.mine_template(chain)
    bench.submit(transfer)
    assert (bench.waiting, bench.heard(ALICE, wire.Refusal)) == (list(chain.approval), [])


def test_a_replica_that_is_behind_does_not_call_a_payment_refused(chain, bench):
    parent = chain.transfer(ALICE, BOB, 5)
    child = chain.sign(BOB, tx.Transfer(), [tx.OutPoint(parent.id, 0)])
    bench.submit(child, sender=BOB)
    assert bench.heard(BOB, wire.Refusal) == []
    bench.submit(parent, child)
    assert bench.waiting == [*chain.approval, parent, child]


def make_crowd(count):
    """Blocks with room for 14,400 bytes or 65 transfers, and `count` transfers with rising fees."""
    chain = Chain(max_block_bytes=19_712)
    for start in range(0, count, 250):
        chain.mine(chain.pay(ALICE, tx.Transfer(), 0, [tx.Output(BOB.node, 10**9)] * min(count - start, 250)))
    transfers = [
        chain.sign(BOB, tx.Transfer(), [outpoint], [tx.Output(STRANGER.node, 10**9 - 1_000 - rank)])
        for rank, (outpoint, _) in enumerate(chain.coins(BOB))
    ]
    return chain, Bench.following(chain), transfers


def test_a_full_block_takes_duties_and_then_the_highest_fees():
    chain, bench, transfers = make_crowd(100)
    duty = steps.record(chain, chain.genesis.standing.task)
    bench.submit(*transfers, duty)
    mined = bench.mine_template(chain).transactions
    taken = [transfer for transfer in transfers if transfer in mined]
    assert duty in mined
    assert 40 < len(taken) < 100
    assert taken == transfers[-len(taken) :]
    bench.mine_template(chain)
    assert len(chain.coins(STRANGER)) == 100


def test_a_child_pays_for_its_parent():
    chain, bench, transfers = make_crowd(100)
    child = chain.sign(STRANGER, tx.Transfer(), [tx.OutPoint(transfers[0].id, 0)])
    bench.submit(*transfers, child)
    mined = bench.mine_template(chain).transactions
    assert [it in mined for it in (child, *transfers[:2])] == [True, True, False]


def test_reposting_a_task_without_inputs_does_not_jump_the_queue():
    chain, bench, transfers = make_crowd(100)
    repost = chain.sign(CLIENT, steps.order(steps.FEE - steps.BURN, replaces=steps.post(chain)))
    bench.sync(chain)
    bench.submit(repost, *transfers)
    assert repost in bench.waiting
    assert repost not in bench.mine_template(chain).transactions


def test_the_mempool_is_bounded_and_evicts_the_lowest_fees():
    chain, bench, transfers = make_crowd(750)
    mempool, reasons = bench.replica.mempool, set()
    for transfer in reversed(transfers):
        reasons.add(find_reason(mempool.add, transfer))
        assert mempool.size_bytes <= 8 * 14_400
    assert mempool.size_bytes == sum(len(encode(it)) for it in bench.waiting)
    assert reasons == {None, Reason.FEE_TOO_LOW}
    assert set(transfers[-350:]) <= set(bench.waiting)
    assert transfers[-1] in bench.mine_template(chain).transactions


def test_a_transaction_that_no_block_could_hold():
    chain, bench, _ = make_crowd(1)
    huge = chain.pay(ALICE, tx.Transfer(), 0, [tx.Output(BOB.node, 1)] * 400)
    assert find_reason(bench.replica.mempool.add, huge) is Reason.TOO_LARGE
