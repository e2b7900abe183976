import pytest
from msgspec.structs import replace

from chain.params import COIN, LOCAL
from chain.task.spec.definition import FullAssurance, StopRule
from chain.task.spec.pricing import (
    TicketLimits,
    compute_burn,
    compute_lowest_fee,
    count_covered_iterations,
    count_iteration_work,
    count_most_iterations,
    describe_offer,
)
from chain.task.spec.schedule import count_planned_iterations
from chain.work import Dense, QuantileBins
from tests.chain.task.scribe import make_assignment

LONG = make_assignment(stop=StopRule(10_000)).definition


@pytest.mark.parametrize(("fee", "burn"), [(100 * COIN, 5 * COIN), (COIN, COIN // 5), (7, 7)])
def test_part_of_every_fee_is_burnt(fee, burn):
    assert compute_burn(LOCAL, fee) == burn


def test_the_lowest_fee_covers_the_plan_and_little_more():
    fee, most = compute_lowest_fee(LOCAL, LONG), count_most_iterations(LONG)
    assert most >= count_planned_iterations(make_assignment(stop=StopRule(10_000)))
    assert (
        count_covered_iterations(LOCAL, LONG, 2 * fee) == count_covered_iterations(LOCAL, LONG, fee) == most
    )
    assert count_covered_iterations(LOCAL, LONG, fee - 10) < most


def test_a_short_task_costs_the_least_fee():
    assert compute_lowest_fee(LOCAL, make_assignment().definition) == LOCAL.min_task_fee_atoms


def test_full_assurance_buys_half_as_many_iterations():
    full = count_covered_iterations(LOCAL, replace(LONG, safeguards=FullAssurance("replicas")), COIN)
    assert full == count_covered_iterations(LOCAL, LONG, COIN) // 2


def test_an_endless_plan_is_offered_as_the_work_that_its_fee_covers():
    endless = replace(LONG, stop=StopRule((1 << 32) - 1))
    assert describe_offer(LOCAL, endless, COIN) == describe_offer(LOCAL, LONG, COIN)


@pytest.mark.parametrize(
    ("field", "beyond"),
    [("max_work", -1), ("max_weights", -1), ("min_price_atoms", 1), ("min_fee_per_miner_atoms", 1)],
)
def test_a_ticket_takes_a_task_only_within_each_of_its_limits(field, beyond):
    offer = describe_offer(LOCAL, LONG, COIN)
    limits = TicketLimits(offer.work, offer.weights, offer.price_atoms, offer.fee_per_miner_atoms)
    assert offer.is_within(limits)
    assert not offer.is_within(replace(limits, **{field: getattr(limits, field) + beyond}))


def test_bins_and_sorting_for_the_auc_are_paid_for():
    def count(*layers, inputs, metric="accuracy"):
        config = replace(LONG.config, input_shape=(inputs,), layers=(*layers, Dense(10)))
        return count_iteration_work(replace(LONG, config=config, metrics=(metric,)))

    assert count(QuantileBins((50, 50)), inputs=2) > count(inputs=100) + 100 * 100 * LONG.batch_size
    assert count(inputs=100, metric="auc") > count(inputs=100)
