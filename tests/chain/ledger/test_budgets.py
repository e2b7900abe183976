"""What a fee buys, and which tasks a ticket's limits let in."""

import pytest

from chain.codec import decode
from chain.errors import Reason
from chain.ledger.state.tables import TICKET_LIMITS
from chain.params import COIN, LOCAL
from chain.task.spec.definition import MAX_EPOCHS, FullAssurance, StopRule, TaskDefinition
from chain.task.spec.pricing import TicketLimits, compute_lowest_fee
from tests.chain.ledger import steps
from tests.chain.ledger.cast import (
    CLIENT,
    MINERS,
)
from tests.chain.ledger.kit import Chain
from tests.chain.ledger.steps import FEE, WORKERS, buy, order

ENDLESS = StopRule(MAX_EPOCHS)
# The default order has 2,200 iterations of 147,440,919 operations, for 95 coins after the burn.
WORK = 2_200 * 147_440_919
PRICE = 95 * COIN * 2**42 // WORK


def find_budget(posted):
    chain, task = steps.bring_task_to("keying", posted=posted)
    assert chain.task(task).terms.budget.client == CLIENT.node
    return chain.task(task).terms.budget.iterations


@pytest.mark.parametrize(
    ("posted", "iterations"),
    [
        (order(COIN), 2_200),
        # After the burn, 0.8 coins buy 0.8 * 2**42 operations.
        (order(COIN, stop=ENDLESS), 23_863),
        (order(COIN, stop=ENDLESS, safeguards=FullAssurance("replicas")), 11_931),
    ],
    ids=["the plan", "what the fee covers", "half of that with full assurance"],
)
def test_the_budget(posted, iterations):
    assert find_budget(posted) == iterations


def test_the_lowest_fee_covers_the_plan_and_a_hundredth_less_does_not():
    stop = StopRule(10_000)
    fee = compute_lowest_fee(LOCAL, decode(TaskDefinition, order(stop=stop).definition))
    assert find_budget(order(fee, stop=stop)) == 550_000
    assert find_budget(order(fee * 99 // 100, stop=stop)) == 544_500


@pytest.mark.parametrize(
    ("limit", "edge", "step"),
    [
        ("max_work", WORK, -1),
        ("max_weights", 1_810, -1),
        ("min_price_atoms", PRICE, 1),
        ("min_fee_per_miner_atoms", FEE // 3, 1),
    ],
)
def test_a_ticket_takes_a_task_up_to_the_edge_of_its_limits(chain, limit, edge, step):
    limits = {MINERS[0]: edge, MINERS[1]: edge + step}
    chain.mine(
        *(buy(chain, it, "miner", limits=TicketLimits(**{limit: value})) for it, value in limits.items())
    )
    task = steps.post(chain)
    assert [chain.rejection(steps.join(chain, task, it)) for it in limits] == [None, Reason.OUTSIDE_LIMITS]


@pytest.mark.parametrize(
    ("posted", "reason"),
    [
        (order(COIN, miners=100, batch_size=1, expected_seconds=10**6), None),
        (order(COIN, miners=101, batch_size=1, expected_seconds=10**6), Reason.OUTSIDE_LIMITS),
        (order(17_000 * COIN, stop=ENDLESS), None),
        (order(17_500 * COIN, stop=ENDLESS), Reason.OUTSIDE_LIMITS),
    ],
)
def test_a_ticket_that_states_no_limits_has_the_default_ones(chain, posted, reason):
    chain.mine(buy(chain, MINERS[0], "miner"))
    assert chain.rejection(steps.join(chain, steps.post(chain, posted), MINERS[0])) is reason


def test_a_draw_neither_waits_for_nor_fines_a_ticket_that_does_not_take_the_task():
    chain = Chain(draw_expiry_ms=8_000)
    chain.mine(buy(chain, MINERS[3], "miner", limits=TicketLimits(max_weights=1)), *steps.buy_all(chain))
    task = steps.post(chain)
    filled = chain.fork()
    steps.seat(filled, task, WORKERS)
    assert filled.task(task).phase == "keying"
    steps.seat(chain, task, WORKERS[1:])
    chain.run_clock_to(chain.head.clock_ms + 8_000)
    assert [len(chain.tickets(miner)) for miner in MINERS[:4]] == [0, 1, 1, 1]


def test_limits_leave_the_ledger_with_their_ticket():
    chain = Chain(ticket_expiry_blocks=4)
    chain.mine(buy(chain, MINERS[0], "miner", 2, limits=TicketLimits()), *steps.buy_all(chain, MINERS[1:3]))
    steps.seat(chain, steps.post(chain), WORKERS)
    assert len(TICKET_LIMITS.values(chain.state)) == 1
    chain.mine_to(6)
    assert TICKET_LIMITS.values(chain.state) == []
