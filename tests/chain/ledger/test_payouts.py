"""Who is paid what, at every ending.

The fee is 100 coins, and 95 after the burn. The auditors' 5% is 4.75. The other 90.25 go 70:20:10, which is
63.175 to the miners (50.54 in wages and a prize of 12.635), 18.05 to the supervisors and 9.025 to the
evaluators. The budget is 40 epochs of 55 batches.
"""

from collections import Counter

import pytest

from chain.task.audit.conclusion import Conclusion
from chain.task.history.work_log import AuditorRecord
from chain.task.spec.definition import FullAssurance
from tests.chain.ledger import steps
from tests.chain.ledger.cast import (
    BOB,
    CLIENT,
    KEYS,
    MINERS,
    SUPERVISORS,
    VERIFIERS,
    list_ids,
)
from tests.chain.ledger.kit import add_rules
from tests.chain.ledger.steps import BURN, FEE, JUDGES, STAKE, order, record

WAGES, PRIZE = 5_054_000_000, 1_263_500_000
MINERS_PART, SUPERVISORS_PART = WAGES + PRIZE, 1_805_000_000
EVALUATORS_PART, AUDITORS_PART = 902_500_000, 475_000_000


@pytest.fixture(scope="module")
def started():
    return steps.bring_task_to("training", verifiers=VERIFIERS, stall_timeout_ms=4_000, draw_expiry_ms=4_000)


@pytest.fixture
def training(started):
    return started[0].fork(), started[1]


def close(chain, task):
    """Returns each node's gain and what was burnt, once it has checked them against the nodes' own coins."""
    before, paid = chain.task(task), steps.charge(chain, task)
    gains = Counter(paid)
    for seat in before.seats:
        gains[KEYS[seat.node]] -= seat.stake_atoms
    for keys, atoms in paid.items():
        assert atoms in [coin.atoms for _, coin in chain.coins(keys)]
    return gains, FEE - BURN - gains.total()


def finish(chain, task, recorded=(1, 1, 2), conclusion=steps.FIRST_IS_BEST, ending="trained", **changes):
    chain.mine(record(chain, task, recorded, ending=ending, **changes))
    steps.evaluate(chain, task, [conclusion] * 3)
    return close(chain, task)


def pick(gains, nodes):
    return [gains[node] for node in nodes]


def test_a_finished_task_pays_out_its_whole_fee_but_for_the_roundings(training):
    gains, burnt = finish(*training)
    assert pick(gains, MINERS[:3]) == [WAGES // 4 + PRIZE, WAGES // 4, WAGES // 2]
    others = pick(gains, [*SUPERVISORS[:3], *VERIFIERS, *JUDGES])
    assert others == [*[601_666_666] * 3, *[158_333_333] * 3, *[300_833_333] * 3]
    assert (gains[CLIENT], burnt) == (4, 0)


@pytest.mark.parametrize(
    ("best", "recorded", "pay"),
    [
        ((0, 1), (1, 1, 2), [WAGES // 4 + PRIZE // 2, WAGES // 4 + PRIZE // 2, WAGES // 2]),
        ((0,), (0, 1, 1), [0, MINERS_PART // 2, MINERS_PART // 2]),
        ((3, 65_535), (1, 1, 2), [MINERS_PART // 4, MINERS_PART // 4, MINERS_PART // 2]),
    ],
    ids=["a tie splits it", "an idler cannot win it", "nor can a miner who does not exist"],
)
def test_the_prize(training, best, recorded, pay):
    gains, _ = finish(*training, recorded, Conclusion("evaluated", best=best))
    assert pick(gains, MINERS[:3]) == pay


def test_a_quarter_of_an_even_share_of_the_work_wins_half_of_the_prize(training):
    gains, _ = finish(*training, (1, 5, 6), Conclusion("evaluated", best=(0,)))
    assert pick(gains, MINERS[:1]) == [(MINERS_PART - PRIZE // 2) // 12 + PRIZE // 2]


@pytest.mark.parametrize(
    ("ballots", "pay", "refund"),
    [
        ((10, 10, 5), [601_666_666] * 3, 4),
        ((10, 10, 2), [601_666_666, 601_666_666, 240_666_666], 361_000_004),
        ((10, 10, 0), [601_666_666, 601_666_666, 0], 601_666_670),
    ],
)
def test_supervisors_are_paid_by_ballots_and_what_one_leaves_goes_to_the_client(
    training, ballots, pay, refund
):
    gains, _ = finish(*training, log={"ballots": tuple(zip(list_ids(SUPERVISORS[:3]), ballots, strict=True))})
    assert (pick(gains, SUPERVISORS[:3]), gains[CLIENT]) == (pay, refund)


def test_auditors_are_paid_by_replays_and_only_if_the_ledger_seated_them(training):
    auditors = tuple(map(AuditorRecord, list_ids([*VERIFIERS, BOB]), (3, 1, 0, 100)))
    gains, _ = finish(*training, log={"auditors": auditors})
    assert pick(gains, [*VERIFIERS, BOB]) == [AUDITORS_PART * 3 // 4, AUDITORS_PART // 4, 0, 0]


def test_a_miner_whom_only_the_supervisors_accuse_keeps_its_stake_and_its_pay(training):
    gains, burnt = finish(*training, offences=("", "false_iteration", ""))
    assert (gains[MINERS[1]], burnt) == (WAGES // 4, 0)


def test_a_convict_gets_nothing_even_if_called_best_and_its_stake_is_burnt(training):
    chain, task = training
    chain.mine(steps.equivocate(chain, task, MINERS[0]))
    gains, burnt = finish(chain, task, (100, 300, 600))
    assert pick(gains, MINERS[:3]) == [-STAKE, MINERS_PART * 3 // 10, MINERS_PART * 6 // 10]
    assert (gains[SUPERVISORS[0]], gains[CLIENT], burnt) == (601_666_666, MINERS_PART // 10 + 4, STAKE)


@pytest.mark.parametrize(("honest", "repair"), [(550, WAGES // 10), (1_000, STAKE)])
def test_a_forfeit_pays_for_discarded_iterations_as_far_as_it_goes(training, honest, repair):
    """The model keeps 1,000 iterations. The two honest miners trained a tenth more, or twice as many."""
    chain, task = training
    chain.mine(steps.equivocate(chain, task, MINERS[2]))
    gains, burnt = finish(chain, task, (honest, honest, 50), log={"discarded": 2 * honest + 50 - 1_000})
    assert pick(gains, MINERS[:3]) == [(WAGES + repair) // 2 + PRIZE, (WAGES + repair) // 2, -STAKE]
    assert (gains[CLIENT], burnt) == (4, STAKE - repair)


def end_by_stall(chain, task, recorded):
    chain.mine(record(chain, task, recorded))
    steps.stall(chain, task)
    return close(chain, task)


def end_by_upgrade(chain, task, recorded):
    chain.mine(record(chain, task, recorded))
    chain.rulebook = add_rules()
    chain.mine()
    return close(chain, task)


def end_by_divergence(chain, task, recorded):
    return finish(chain, task, recorded, Conclusion("diverged"), "diverged")


@pytest.mark.parametrize("end", [end_by_stall, end_by_upgrade, end_by_divergence])
def test_a_task_that_ends_after_a_tenth_of_its_budget_pays_a_tenth_and_no_evaluator(training, end):
    gains, burnt = end(*training, (110, 55, 55))
    assert pick(gains, MINERS[:3]) == [MINERS_PART // 20, MINERS_PART // 40, MINERS_PART // 40]
    assert pick(gains, [SUPERVISORS[0], VERIFIERS[0], JUDGES[0]]) == [60_166_666, 15_833_333, 0]
    assert (gains[CLIENT], burnt) == (8_550_000_000 + EVALUATORS_PART // 10 + 3, 0)


def test_iterations_behind_an_unanswered_spot_check_are_not_paid(training):
    chain, task = training
    chain.mine(record(chain, task, (110, 110, 500), log={"unchecked": (0, 0, 500)}))
    steps.stall(chain, task)
    gains, _ = close(chain, task)
    assert pick(gains, [*MINERS[:3], SUPERVISORS[0]]) == [MINERS_PART // 20, MINERS_PART // 20, 0, 60_166_666]


def test_iterations_beyond_the_budget_earn_no_more_than_the_fee(training):
    gains, _ = end_by_stall(*training, (2_200, 1_100, 1_100))
    assert pick(gains, [MINERS[0], CLIENT]) == [MINERS_PART // 2, EVALUATORS_PART + 3]


@pytest.mark.parametrize(("halt", "tenths"), [("stopped", 1), ("fee_used_up", 10), ("", 10)])
def test_only_a_stop_by_the_client_returns_the_unused_part_of_a_delivered_task(training, halt, tenths):
    gains, _ = finish(*training, (110, 55, 55), log={"halt": halt})
    assert pick(gains, [MINERS[1], JUDGES[0]]) == [WAGES * tenths // 40, EVALUATORS_PART * tenths // 30]
    assert gains[CLIENT] == (FEE - BURN) * (10 - tenths) // 10 + 4


@pytest.mark.parametrize("verdict", ["test_withheld", "test_mismatch"])
def test_without_test_data_the_evaluators_part_is_burnt(training, verdict):
    gains, burnt = finish(*training, conclusion=Conclusion(verdict))
    assert pick(gains, [MINERS[0], MINERS[2], JUDGES[0], CLIENT]) == [
        MINERS_PART // 4,
        MINERS_PART // 2,
        0,
        3,
    ]
    assert burnt == EVALUATORS_PART


def test_without_the_history_the_supervisors_part_is_burnt(training):
    chain, task = training
    chain.mine(*(steps.buy(chain, judge, "evaluator", 2) for judge in JUDGES))
    chain.mine(record(chain, task, (1, 1, 2), ending="trained"))
    for _ in range(chain.params.evaluation_rounds):
        assert chain.task(task).phase == "evaluating"
        steps.evaluate(chain, task, [Conclusion("history_withheld")] * 3)
    gains, burnt = close(chain, task)
    assert pick(gains, [MINERS[2], SUPERVISORS[0], JUDGES[0]]) == [MINERS_PART // 2, 0, 0]
    assert (gains[CLIENT], burnt) == (EVALUATORS_PART + 1, SUPERVISORS_PART)


def test_a_task_that_no_evaluator_takes_pays_its_workers(training):
    chain, task = training
    chain.mine(record(chain, task, (1, 1, 2), ending="trained"))
    chain.run_clock_to(chain.head.clock_ms + 4_000)
    assert (chain.task(task).phase, chain.task(task).outcome) == ("closed", "unevaluated")
    gains, burnt = close(chain, task)
    assert (gains[MINERS[2]], gains[CLIENT], burnt) == (MINERS_PART // 2, EVALUATORS_PART + 3, 0)


def test_with_full_assurance_auditors_get_more_and_only_replayed_iterations_are_paid():
    """Of 440 iterations, 220 were replayed: a tenth of the budget, and so 9.5 coins."""
    posted = order(safeguards=FullAssurance("replicas"))
    chain, task = steps.bring_task_to("training", posted=posted, verifiers=VERIFIERS, stall_timeout_ms=4_000)
    chain.mine(record(chain, task, (220, 110, 110), log={"replayed": (110, 110)}))
    steps.stall(chain, task)
    gains, _ = close(chain, task)
    assert pick(gains, [*MINERS[:3], VERIFIERS[0]]) == [182_875_000, 182_875_000, 0, 142_500_000]


def test_the_pay_for_unreplayed_work_is_burnt_and_not_returned_if_the_task_stalls():
    posted = steps.order(safeguards=FullAssurance("replicas"))
    chain, task = steps.bring_task_to("training", posted=posted, stall_timeout_ms=6_000)
    half = chain.task(task).terms.budget.iterations // 2
    chain.mine(record(chain, task, (half, 0, 0)))
    steps.stall(chain, task)
    paid, closed = steps.charge(chain, task), chain.task(task)
    assert (paid[CLIENT], paid[KEYS[closed.terms.miners[0]]]) == (closed.unburnt_fee_atoms // 2, steps.STAKE)
