from itertools import accumulate

import pytest
from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.errors import Reason
from chain.ledger.rules.tickets import compute_ticket_price
from chain.ledger.types import transactions as tx
from chain.params import COIN, LOCAL, PAPER
from tests.chain.crypto.vectors import for_each_vector
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, CLIENT, MINERS
from tests.chain.ledger.kit import Chain
from tests.chain.ledger.steps import STAKE, buy

DECRED = replace(PAPER, ticket_pool_size=42_240)


def compute_decred_supply(height):
    periods = range(height // 6_144 + 1)
    subsidies = accumulate(periods, lambda subsidy, _: subsidy * 100 // 101, initial=3_119_582_664)
    blocks = (min(height + 1, 6_144 * (period + 1)) - max(2, 6_144 * period) for period in periods)
    return 168 * 10**12 + sum(map(int.__mul__, blocks, subsidies)) if height > 0 else 0


@for_each_vector("ticket-price.json", "supply")
def test_the_supply_that_the_price_vectors_assume(case):
    assert compute_decred_supply(case["height"]) == case["supply"]


@for_each_vector("ticket-price.json", "price")
def test_price_vectors(case):
    height, pools = case["next_height"], (case["previous_pool"], case["pool"])
    price = compute_ticket_price(DECRED, height, case["price"], *pools, compute_decred_supply(height))
    assert price == case["next_price"]


def test_the_price_follows_the_pool_and_changes_only_between_windows():
    chain = Chain(ticket_pool_size=4, ticket_price_blocks=4, ticket_price_first_height=8)
    chain.mine(buy(chain, ALICE, "miner", 4))
    chain.mine_to(5)
    chain.mine(buy(chain, ALICE, "miner", 4))
    stale = buy(chain, CLIENT, "miner")
    assert chain.rejection(stale) is None
    chain.mine()
    assert chain.head.ticket_price_atoms == STAKE * 8 * 8 // (4 * 4)
    assert chain.rejection(stale) is Reason.WRONG_TICKET_PRICE


@pytest.mark.parametrize(
    ("height", "previous_pool", "price"), [(32, 512, 4 * STAKE), (33, 512, STAKE), (32, 0, STAKE)]
)
def test_the_price_stays_within_a_window_and_after_an_empty_pool(height, previous_pool, price):
    assert compute_ticket_price(LOCAL, height, STAKE, previous_pool, 1_024, 10**18) == price


@pytest.mark.parametrize("price", [STAKE - 1, STAKE + 1])
def test_the_price_is_exact(chain, price):
    assert chain.rejection(buy(chain, ALICE, "miner", price=price)) is Reason.WRONG_TICKET_PRICE


def test_the_stake_is_paid_in_full(chain):
    order = buy(chain, ALICE, "miner", 3).body.payload
    assert chain.rejection(chain.pay(ALICE, order, 3 * STAKE - 1)) is Reason.OVERSPENT
    assert chain.rejection(chain.sign(ALICE, order)) is Reason.OVERSPENT


def test_the_limit_is_for_the_whole_block(chain):
    first = buy(chain, ALICE, "miner", 250)
    assert chain.rejection(chain.next_block(first, buy(chain, CLIENT, "miner", 7))) is Reason.TOO_MANY_TICKETS
    chain.mine(first, buy(chain, CLIENT, "miner", 6))
    assert chain.rejection(buy(chain, CLIENT, "miner", 256)) is None


@pytest.mark.parametrize("key", [bytes(48), b"\xc0" + bytes(47)])
def test_the_vrf_key_must_be_usable(chain, key):
    order = tx.BuyTickets("miner", steps.NO_PREFERENCE, key, 1, STAKE)
    assert chain.rejection(chain.pay(ALICE, order, STAKE)) is Reason.BAD_KEY


def test_an_expired_ticket_is_refunded_in_full():
    chain = Chain(ticket_expiry_blocks=3)
    chain.mine(buy(chain, MINERS[3], "miner", 2))
    chain.mine_to(4)
    assert (len(chain.tickets(MINERS[3])), chain.balance(MINERS[3])) == (2, 9_980 * COIN)
    chain.mine()
    assert (len(chain.tickets(MINERS[3])), chain.balance(MINERS[3])) == (0, 10_000 * COIN)


def test_a_refund_is_a_coin_named_after_its_ticket():
    """Stored transactions spend it by that name."""
    chain = Chain(ticket_expiry_blocks=1)
    chain.mine(buy(chain, MINERS[3], "miner"))
    (ticket,) = chain.tickets(MINERS[3])
    chain.mine_to(3)
    assert dict(chain.coins(MINERS[3]))[tx.OutPoint(hash_of("refund", ticket.id), 0)].atoms == STAKE


@pytest.mark.parametrize(("task_height", "reason"), [(2, Reason.TICKET_NOT_LIVE), (3, None)])
def test_a_ticket_must_be_mature_at_the_block_that_gives_the_seed(task_height, reason):
    chain = Chain(ticket_maturity_blocks=3)
    chain.mine(buy(chain, MINERS[0], "miner"))
    chain.mine_to(task_height - 1)
    task = steps.post(chain)
    chain.mine_to(6)
    assert chain.rejection(steps.join(chain, task, MINERS[0])) is reason


def test_a_ticket_bought_once_the_seed_is_known_cannot_serve_the_task(chain):
    payment = chain.pay(CLIENT, steps.order(), steps.FEE)
    chain.mine(buy(chain, MINERS[0], "miner"), payment)
    for miner in MINERS[1:3]:
        chain.mine(buy(chain, miner, "miner"))
    reasons = [chain.rejection(steps.join(chain, payment.id, miner)) for miner in MINERS[:3]]
    assert reasons == [None, Reason.TICKET_NOT_LIVE, Reason.TICKET_NOT_LIVE]
