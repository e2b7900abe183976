"""What a replica tells the roles that follow it."""

from actors.core import wire
from actors.roles.replica import followers
from chain.ledger.state.tables import COINS, list_coins
from chain.ledger.types import transactions as tx
from chain.params import COIN
from chain.storage import Overlay
from chain.task.spec.pricing import TicketLimits
from tests.actors.roles.replica.bench import Bench
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, CLIENT, MINERS


def follow(bench, keys, tasks=(), is_miner=False):
    bench.tell(keys, wire.Follow(None, tasks, is_miner))
    return next(iter(bench.heard(keys, wire.View)), None)


def test_a_view_has_the_nodes_own_coins_and_the_closed_tasks_it_asked_for():
    chain, task = steps.bring_task_to("settling")
    steps.charge(chain, task)
    bench = Bench.following(chain)
    view = follow(bench, CLIENT, (task, b"?" * 32))
    assert view.coins == tuple(list_coins(chain.state, CLIENT.node))
    assert (view.find_task(task), view.missing_tasks) == (chain.task(task), (b"?" * 32,))
    assert follow(bench, BOB).find_task(task) is None


def test_a_new_tip_brings_each_follower_its_coins(chain, bench):
    for keys in (ALICE, BOB):
        follow(bench, keys)
    chain.mine(chain.transfer(ALICE, BOB, 1))
    bench.sync(chain)
    for keys in (ALICE, BOB):
        assert bench.heard(keys, wire.View)[0].coins == tuple(list_coins(chain.state, keys.node))


def test_reviews_alone_do_not_call_for_a_block(chain, bench):
    follow(bench, MINERS[0], is_miner=True)
    assert [(it.transactions, it.is_wanted) for it in bench.heard(MINERS[0], wire.Template)] == [
        (chain.approval, False)
    ]
    bench.now_ms += 100
    bench.submit(chain.transfer(ALICE, BOB, 1))
    assert [(it.is_wanted, it.only_keeps_time) for it in bench.heard(MINERS[0], wire.Template)] == [
        (True, False)
    ]


def test_a_task_that_nobody_charges_for_calls_for_blocks_until_it_has_closed_by_itself():
    chain, _ = steps.bring_task_to("settling", step_timeout_ms=4_000)
    bench = Bench.following(chain)
    follow(bench, MINERS[0], is_miner=True)
    assert [(it.is_wanted, it.only_keeps_time) for it in bench.heard(MINERS[0], wire.Template)] == [
        (True, True)
    ]
    chain.mine(gap_ms=4_000)
    bench.sync(chain)
    assert [it.is_wanted for it in bench.heard(MINERS[0], wire.Template)] == [False]


def test_a_view_names_the_tasks_that_too_few_tickets_take_and_the_nodes_own_limits(chain):
    limits = TicketLimits(min_fee_per_miner_atoms=COIN)
    chain.mine(steps.buy(chain, MINERS[0], "miner", limits=limits), *steps.buy_all(chain, miners=MINERS[1:3]))
    steps.post(chain, steps.order(3 * COIN))
    cheap = steps.post(chain, steps.order(3 * COIN - 1))
    bench = Bench.following(chain)
    view = follow(bench, MINERS[0])
    assert (view.unfillable_tasks, view.ticket_limits) == ((cheap,), ((view.tickets[0].id, limits),))
    assert follow(bench, MINERS[1]).ticket_limits == ()


def test_a_view_shows_a_node_its_own_summonses():
    chain, task = steps.bring_task_to("training", stall_timeout_ms=4_000)
    chain.mine(steps.record(chain, task, offences=("absence", "", "")))
    chain.mine(gap_ms=4_000)
    bench = Bench.following(chain)
    assert [[it.task for it in follow(bench, miner).summonses] for miner in MINERS[:2]] == [[task], []]


def test_lapsed_followers_make_room_without_a_new_block(bench, monkeypatch):
    monkeypatch.setattr(followers, "MAX_FOLLOWERS", 1)
    assert follow(bench, ALICE) is not None
    assert follow(bench, BOB) is None
    bench.now_ms += followers.LEASE_MS
    assert follow(bench, BOB) is not None


def test_the_first_coins_of_a_rich_owner_are_found_without_reading_the_rest(chain):
    chain.mine(chain.pay(ALICE, tx.Transfer(), 0, [tx.Output(BOB.node, 1)] * 100))
    rows = chain.state.scan(COINS.prefix + BOB.node)
    chain.state.scan = lambda prefix: rows
    state = Overlay(chain.state)
    state.writes[COINS.prefix + BOB.node + b"\xff" * 34] = None
    next(list_coins(state, BOB.node))
    assert len(list(rows)) >= 98
