"""Offences, evaluation and pay under version 1 of the rules."""

import pytest

from chain.errors import Reason
from chain.ledger.types import transactions as tx
from chain.params import COIN
from chain.task.audit.conclusion import Conclusion
from chain.task.history.work_log import WorkLog
from chain.task.spec.definition import FullAssurance
from chain.task.spec.pricing import TicketLimits
from tests.chain.ledger import steps
from tests.chain.ledger.cast import CLIENT, MINERS, SUPERVISORS
from tests.chain.ledger.kit import FIRST_RELEASE, Chain
from tests.chain.ledger.steps import FIRST_IS_BEST, JUDGES, STAKE, commit, reveal

DISCORD = [Conclusion("evaluated", best=(member,)) for member in range(3)]


@pytest.fixture(scope="module")
def started():
    return steps.bring_task_to(
        "training", tickets=3, rulebook=FIRST_RELEASE, step_timeout_ms=4_000, draw_expiry_ms=12_000
    )


@pytest.fixture
def finish(started):
    def end_training(recorded=(1, 1, 2), ending="trained", **changes):
        chain, task = started[0].fork(), started[1]
        chain.mine(steps.record(chain, task, recorded, ending=ending, **changes))
        return chain, task

    return end_training


def list_gains(chain, task, nodes):
    """Of nodes that sat once."""
    paid = steps.charge(chain, task)
    return [paid.get(node, 0) - (node is not CLIENT) * STAKE for node in nodes]


def test_the_fee_is_split_70_20_10_and_the_miners_part_80_20(finish):
    chain, task = finish()
    steps.evaluate(chain, task)
    gains = list_gains(chain, task, [*steps.WORKERS, *JUDGES, CLIENT])
    assert gains == [28 * COIN, 14 * COIN, 28 * COIN, *[666_666_666] * 3, *[333_333_333] * 3, 3]


def test_a_tie_splits_the_prize(finish):
    chain, task = finish()
    steps.evaluate(chain, task, [Conclusion("evaluated", best=(0, 1))] * 3)
    assert list_gains(chain, task, MINERS[:3]) == [21 * COIN, 21 * COIN, 28 * COIN]


def test_what_rounding_leaves_goes_to_the_client():
    chain = Chain(rulebook=FIRST_RELEASE, min_task_fee_atoms=1, fee_atoms_per_miner=1)
    chain.mine(*steps.buy_all(chain))
    task = steps.post(chain, steps.order(fee=101))
    steps.seat(chain, task, steps.WORKERS)
    steps.run_dkg(chain, task)
    chain.mine(steps.record(chain, task, (1, 1, 1), ending="trained"))
    steps.evaluate(chain, task)
    assert list_gains(chain, task, [*steps.WORKERS, *JUDGES, CLIENT]) == [32, 18, 18, 6, 6, 6, 3, 3, 3, 6]


def test_a_convict_gets_nothing_even_if_called_best_and_the_honest_share_its_stake(finish):
    chain, task = finish((5, 1, 3), offences=("false_iteration", "", ""))
    steps.evaluate(chain, task)
    share = STAKE // 8
    gains = list_gains(chain, task, [*MINERS[:3], SUPERVISORS[0]])
    assert gains == [-STAKE, 1_750_000_000 + share, 5_250_000_000 + share, 666_666_666 + share]


@pytest.mark.parametrize("verdict", ["test_withheld", "test_mismatch"])
def test_without_test_data_miners_are_paid_by_iterations_alone(finish, verdict):
    chain, task = finish()
    steps.evaluate(chain, task, [Conclusion(verdict)] * 3)
    assert chain.task(task).outcome == verdict
    assert list_gains(chain, task, [*MINERS[:3], CLIENT]) == [1_750_000_000, 1_750_000_000, 35 * COIN, 3]


def test_a_diverged_task_pays_for_the_part_that_was_trained(finish):
    # The plan is 40 epochs of 55 batches, and a tenth of it was recorded.
    chain, task = finish((110, 55, 55), ending="diverged")
    steps.evaluate(chain, task, [Conclusion("diverged")] * 3)
    assert list_gains(chain, task, [*MINERS[:2], CLIENT]) == [350_000_000, 175_000_000, 90 * COIN + 3]


def test_iterations_beyond_the_plan_earn_no_more_than_the_fee(finish):
    chain, task = finish((2_200, 1_100, 1_100), ending="diverged")
    steps.evaluate(chain, task, [Conclusion("diverged")] * 3)
    assert list_gains(chain, task, [MINERS[0], CLIENT]) == [35 * COIN, 3]


def test_a_dissenter_keeps_its_stake_but_earns_nothing(finish):
    chain, task = finish()
    steps.evaluate(chain, task, [DISCORD[0], DISCORD[1], DISCORD[1]])
    assert list_gains(chain, task, [*JUDGES, MINERS[1]]) == [0, 5 * COIN, 5 * COIN, 28 * COIN]


def test_rounds_are_drawn_until_two_thirds_agree(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES)
    old = commit(chain, task, JUDGES[0])
    for step in (commit, reveal):
        chain.mine(*(step(chain, task, *vote) for vote in zip(JUDGES, DISCORD, strict=True)))
    assert (chain.task(task).phase, chain.task(task).evaluation) == ("evaluating", None)
    again = chain.fork()
    steps.seat(again, task, JUDGES)
    assert again.rejection(old) is Reason.WRONG_PHASE
    steps.evaluate(chain, task)
    assert (chain.task(task).conclusion, chain.task(task).evaluation_rounds) == (FIRST_IS_BEST, 2)
    assert steps.charge(chain, task)[JUDGES[0]] == 2 * STAKE + 333_333_333


def test_after_the_last_round_workers_are_paid_and_evaluators_are_not(finish):
    chain, task = finish()
    for _ in range(3):
        steps.evaluate(chain, task, DISCORD)
    assert chain.task(task).outcome == "unevaluated"
    paid = steps.charge(chain, task)
    assert [paid[it] for it in (MINERS[2], JUDGES[0], CLIENT)] == [
        STAKE + 35 * COIN,
        3 * STAKE,
        10 * COIN + 2,
    ]


def test_the_others_share_a_silent_evaluators_forfeit(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES)
    chain.mine(*(commit(chain, task, judge) for judge in JUDGES[:2]))
    chain.run_clock_to(chain.task(task).evaluation.deadline_ms)
    chain.mine(*(reveal(chain, task, judge) for judge in JUDGES[:2]))
    assert list_gains(chain, task, JUDGES) == [5 * COIN + COIN // 8, 5 * COIN + COIN // 8, -COIN]


def test_a_draw_of_evaluators_that_expires_leaves_the_task_unevaluated(finish):
    chain, task = finish()
    steps.evaluate(chain, task, DISCORD)
    steps.seat(chain, task, JUDGES[:1])
    chain.run_clock_to(chain.task(task).draw.opened_ms + 12_000)
    assert (chain.task(task).phase, chain.task(task).outcome) == ("settling", "unevaluated")


def test_only_a_supervisor_posts_a_seal_and_it_takes_the_stakes_that_it_names(started):
    chain, task = started[0].fork(), started[1]
    honest = steps.record(chain, task, offences=("", "absence", ""))
    assert chain.rejection(chain.sign(MINERS[0], honest.body.payload)) is Reason.NOT_A_MEMBER
    chain.mine(honest)
    assert [(it.node, it.forfeit_percent) for it in chain.task(task).seats if it.offence] == [
        (MINERS[1].node, 100)
    ]


def test_a_stalled_task_waits_for_its_charge_and_returns_the_whole_fee(started):
    chain, task = started[0].fork(), started[1]
    chain.mine(steps.record(chain, task))
    chain.run_clock_to(chain.head.clock_ms + 100_000)
    assert (chain.task(task).phase, chain.task(task).outcome) == ("settling", "stalled")
    assert steps.charge(chain, task) == {**dict.fromkeys(steps.WORKERS, STAKE), CLIENT: steps.FEE}


def test_data_that_does_not_match_costs_the_client_its_fee(started):
    chain, task = started[0].fork(), started[1]
    chain.mine(*(chain.sign(supervisor, tx.DataMismatch(task)) for supervisor in SUPERVISORS[:2]))
    assert steps.charge(chain, task) == {**dict.fromkeys(steps.WORKERS, STAKE + 1_666_666_666), CLIENT: 4}


def test_a_block_of_a_clients_task_pays_its_miner_at_once(started):
    chain, task = started[0].fork(), started[1]
    outputs = chain.mine(task=task, miner=MINERS[2]).transactions[0].body.outputs
    assert outputs[0] == tx.Output(MINERS[2].node, 4_500_000_002)


def test_what_later_rules_added_is_refused(started):
    chain, task = started[0].fork(), started[1]
    logged = steps.record(chain, task, work=WorkLog((), step_limit=1))
    withheld = reveal(chain, task, JUDGES[0], Conclusion("history_withheld"))
    limited = steps.buy(chain, MINERS[0], "miner", limits=TicketLimits())
    for later in (logged, withheld, limited, chain.sign(MINERS[0], tx.AnswerSummons(task))):
        assert chain.rejection(later) is Reason.UNKNOWN_TRANSACTION_TYPE
    full = steps.post(chain, steps.order(safeguards=FullAssurance("replicas")))
    assert chain.task(full).definition is None
