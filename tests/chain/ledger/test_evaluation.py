"""Evaluators' rounds, and the charge that follows them."""

import pytest
from msgspec.structs import replace

from chain.errors import Reason
from chain.ledger.rules.tasks.evaluation import find_leader
from chain.ledger.types import transactions as tx
from chain.params import COIN
from chain.task.audit.conclusion import Conclusion
from tests.chain.ledger import steps
from tests.chain.ledger.cast import BOB, CLIENT, EVALUATORS, MINERS
from tests.chain.ledger.steps import JUDGES, STAKE, commit, reveal

DISCORD = [Conclusion("evaluated", best=(member,)) for member in range(3)]
RESERVES = [EVALUATORS[3], *MINERS[4:]]
# A tenth of what the burn and the auditors leave of the fee.
EVALUATORS_PART = 902_500_000


@pytest.fixture(scope="module")
def started():
    return steps.bring_task_to("training", tickets=3, step_timeout_ms=4_000, draw_expiry_ms=12_000)


@pytest.fixture
def finish(started):
    def end_training(recorded=(1, 1, 2), ending="trained", **changes):
        chain, task = started[0].fork(), started[1]
        chain.mine(steps.record(chain, task, recorded, ending=ending, **changes))
        return chain, task

    return end_training


def vote(chain, task, conclusions, judges, newcomers=()):
    """The newcomers buy evaluators' tickets meanwhile, in time for a next round."""
    votes = list(zip(judges, conclusions, strict=True))
    purchases = (steps.buy(chain, keys, "evaluator") for keys in newcomers)
    chain.mine(*(commit(chain, task, *it) for it in votes), *purchases)
    chain.mine(*(reveal(chain, task, *it) for it in votes))


def list_gains(chain, task, nodes):
    """Of nodes that sat once."""
    paid = steps.charge(chain, task)
    return [paid.get(node, 0) - (node is not CLIENT) * STAKE for node in nodes]


def test_one_dissenter_calls_in_the_evaluators_who_have_not_voted(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES)
    old = commit(chain, task, JUDGES[0])
    vote(chain, task, [DISCORD[1], DISCORD[0], DISCORD[0]], JUDGES, RESERVES[:1])
    assert chain.task(task).draw.wanted == (("evaluator", 1),)
    assert chain.rejection(steps.join(chain, task, JUDGES[0])) is Reason.DUPLICATE
    steps.seat(chain, task, RESERVES[:1])
    assert chain.rejection(chain.sign(RESERVES[0], old.body.payload)) is Reason.WRONG_PHASE
    vote(chain, task, DISCORD[:1], RESERVES[:1])
    assert (chain.task(task).conclusion, chain.task(task).evaluation_rounds) == (DISCORD[0], 2)
    assert list_gains(chain, task, [*JUDGES, RESERVES[0]]) == [0, *[EVALUATORS_PART // 3] * 3]


def test_two_liars_of_three_are_outvoted_by_the_next_panel(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES)
    vote(chain, task, [DISCORD[1], DISCORD[1], DISCORD[0]], JUDGES, RESERVES)
    steps.evaluate(chain, task, judges=RESERVES)
    assert chain.task(task).conclusion == DISCORD[0]
    assert list_gains(chain, task, JUDGES) == [0, 0, EVALUATORS_PART // 4]


WITHHELD, MISMATCH, DIVERGED = map(Conclusion, ["test_withheld", "test_mismatch", "diverged"])
LEADS = {
    "two of two": ([DISCORD[0]] * 2, DISCORD[0]),
    "one alone": ([DISCORD[0]], None),
    "two against one": ([DISCORD[0], DISCORD[0], DISCORD[1]], None),
    "three against one": ([*[DISCORD[1]] * 3, DISCORD[0]], DISCORD[1]),
    "three against two who differ": ([*[DISCORD[1]] * 3, DISCORD[0], DISCORD[2]], DISCORD[1]),
    "scores against any number of complaints": ([*[WITHHELD] * 4, *[DISCORD[0]] * 2], DISCORD[0]),
    "two complaints against one score": ([WITHHELD, WITHHELD, DISCORD[0]], None),
    "three complaints against one score": ([*[WITHHELD] * 3, DISCORD[0]], WITHHELD),
    "two complaints against another": ([WITHHELD, WITHHELD, MISMATCH], None),
}


@pytest.mark.parametrize(("votes", "leader"), LEADS.values(), ids=LEADS)
def test_a_clear_lead(votes, leader):
    assert find_leader(votes, threshold=2, margin=2) == leader


@pytest.mark.parametrize(
    ("ending", "votes", "outcome"),
    [
        ("trained", [DISCORD[1], DISCORD[0], DISCORD[0]], "evaluated"),
        ("trained", DISCORD, "unevaluated"),
        ("trained", [WITHHELD, WITHHELD, DISCORD[0]], "unevaluated"),
        ("trained", [DIVERGED] * 3, "unevaluated"),
        ("diverged", [DISCORD[0]] * 3, "unevaluated"),
        ("diverged", [DIVERGED, DIVERGED, DISCORD[0]], "diverged"),
    ],
)
def test_with_nobody_left_to_ask(finish, ending, votes, outcome):
    chain, task = finish(ending=ending)
    steps.evaluate(chain, task, votes)
    assert (chain.task(task).outcome, chain.task(task).evaluation_rounds) == (outcome, 1)


def test_the_rounds_are_limited():
    chain, task = steps.bring_task_to("evaluating", evaluation_rounds=1)
    steps.seat(chain, task, JUDGES)
    vote(chain, task, DISCORD, JUDGES, RESERVES)
    assert chain.task(task).outcome == "unevaluated"


def test_an_evaluator_who_stays_away_from_a_later_draw_has_no_veto(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES)
    vote(chain, task, [DISCORD[1], DISCORD[0], DISCORD[0]], JUDGES, RESERVES[:1])
    chain.run_clock_to(chain.task(task).draw.opened_ms + 12_000)
    assert (chain.task(task).phase, chain.task(task).conclusion) == ("settling", DISCORD[0])
    assert chain.tickets(RESERVES[0]) == []


def test_one_applicant_is_enough_late_in_a_later_draw(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES)
    vote(chain, task, [DISCORD[1], DISCORD[1], DISCORD[0]], JUDGES, RESERVES[:2])
    steps.seat(chain, task, RESERVES[:1])
    chain.run_clock_to(chain.task(task).draw.opened_ms + 6_000)
    assert chain.task(task).evaluation.members == (RESERVES[0].node,)


def test_commit_then_reveal(finish):
    chain, task = finish()
    assert chain.rejection(reveal(chain, task, JUDGES[0])) is Reason.WRONG_PHASE
    steps.seat(chain, task, JUDGES)
    first, second, _ = (commit(chain, task, judge) for judge in JUDGES)
    assert chain.rejection(first, first) is Reason.DUPLICATE
    assert chain.rejection(commit(chain, task, EVALUATORS[3])) is Reason.NOT_A_MEMBER
    assert chain.rejection(first, reveal(chain, task, JUDGES[0])) is Reason.WRONG_PHASE
    chain.mine(first, second, chain.sign(JUDGES[2], first.body.payload))
    assert chain.rejection(reveal(chain, task, JUDGES[2])) is Reason.WRONG_DIGEST
    assert chain.rejection(reveal(chain, task, JUDGES[0], DISCORD[1])) is Reason.WRONG_DIGEST
    assert chain.rejection(*[reveal(chain, task, JUDGES[0])] * 2) is Reason.DUPLICATE


def test_a_silent_evaluator_loses_a_tenth_and_cannot_commit_after_reveals_open(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES)
    chain.mine(*(commit(chain, task, judge) for judge in JUDGES[:2]))
    chain.run_clock_to(chain.task(task).evaluation.deadline_ms)
    assert chain.rejection(commit(chain, task, JUDGES[2])) is Reason.WRONG_PHASE
    chain.mine(*(reveal(chain, task, judge) for judge in JUDGES[:2]))
    assert list_gains(chain, task, JUDGES) == [EVALUATORS_PART // 2, EVALUATORS_PART // 2, -COIN]


def test_commitments_close_after_two_steps(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES)
    chain.run_clock_to(chain.head.clock_ms + 7_999)
    assert chain.rejection(commit(chain, task, JUDGES[0])) is None
    chain.mine(gap_ms=1)
    assert chain.rejection(commit(chain, task, JUDGES[0])) is Reason.WRONG_PHASE


def test_an_evaluator_has_one_step_to_reveal_and_then_loses_a_tenth(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES)
    chain.mine(*(commit(chain, task, judge) for judge in JUDGES))
    deadline_ms = chain.head.clock_ms + 4_000
    chain.mine(*(reveal(chain, task, judge) for judge in JUDGES[:2]))
    chain.run_clock_to(deadline_ms - 1)
    assert chain.rejection(reveal(chain, task, JUDGES[2])) is None
    chain.mine(gap_ms=1)
    assert chain.rejection(reveal(chain, task, JUDGES[2])) is Reason.WRONG_PHASE
    assert list_gains(chain, task, JUDGES[2:]) == [-COIN]


@pytest.mark.parametrize(("present", "outcome"), [(1, "unevaluated"), (2, "")])
def test_two_thirds_of_the_evaluators_are_enough_in_a_late_round(finish, present, outcome):
    chain, task = finish()
    steps.seat(chain, task, JUDGES[:present])
    chain.run_clock_to(chain.head.clock_ms + 11_000)
    assert chain.task(task).outcome == outcome
    assert len(chain.task(task).list_seated("evaluator")) == (0 if outcome else 2)


def test_the_last_evaluator_is_awaited_for_two_rounds(finish):
    chain, task = finish()
    steps.seat(chain, task, JUDGES[:2])
    chain.run_clock_to(chain.task(task).draw.opened_ms + 5_999)
    assert chain.task(task).list_seated("evaluator") == []
    chain.mine(gap_ms=1)
    assert len(chain.task(task).list_seated("evaluator")) == 2


def test_the_charge_is_exact_and_made_once_by_anyone(finish):
    chain, task = finish()
    steps.evaluate(chain, task)
    honest = steps.make_charge(chain, task, BOB)
    first, second, *others = honest.body.outputs
    shifted = [replace(first, atoms=first.atoms + 1), replace(second, atoms=second.atoms - 1), *others]
    for outputs in (shifted, [second, *others], [*honest.body.outputs, tx.Output(BOB.node, 1)]):
        assert chain.rejection(chain.sign(BOB, honest.body.payload, [], outputs)) is Reason.WRONG_PAYOUTS
    chain.mine(honest)
    assert chain.rejection(steps.make_charge(chain, task)) is Reason.UNKNOWN_TASK


def test_a_task_that_nobody_charges_for_pays_the_same_after_one_step(finish):
    chain, task = finish()
    steps.evaluate(chain, task)
    charged, before = steps.charge(chain.fork(), task), chain.balance(MINERS[2])
    chain.run_clock_to(chain.head.clock_ms + 3_999)
    assert chain.task(task).phase == "settling"
    chain.mine(gap_ms=1)
    assert (chain.task(task).phase, steps.charge(chain, task)) == ("closed", charged)
    assert chain.balance(MINERS[2]) - before == charged[MINERS[2]]
