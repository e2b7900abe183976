"""What becomes of the stake of a node that the supervisors removed as absent."""

import pytest

from chain.codec import ZERO_HASH
from chain.errors import Reason
from chain.ledger.state.tables import SUMMONSES
from chain.ledger.types import transactions as tx
from chain.params import COIN
from chain.task.history.task_state import LivenessRecord
from chain.task.history.work_log import AuditorRecord
from tests.chain.ledger import steps
from tests.chain.ledger.cast import (
    CLIENT,
    KEYS,
    MINERS,
    SUPERVISORS,
    VERIFIERS,
)
from tests.chain.ledger.kit import add_rules
from tests.chain.ledger.steps import BURN, FEE, STAKE, record

ABSENTEES = [MINERS[2], SUPERVISORS[2], VERIFIERS[2]]


@pytest.fixture(scope="module")
def started():
    return steps.bring_task_to(
        "training", verifiers=VERIFIERS, stall_timeout_ms=4_000, pause_timeout_ms=8_000
    )


@pytest.fixture
def training(started):
    return started[0].fork(), started[1]


@pytest.fixture
def dismissed(training):
    chain, task = training
    flapping = (LivenessRecord(SUPERVISORS[2].node, offence="flapping"),)
    log = {"auditors": (AuditorRecord(VERIFIERS[2].node, is_dropped=True),)}
    chain.mine(
        record(chain, task, (0, 0, 0), ("", "broken_rule", "absence"), liveness_records=flapping, log=log)
    )
    return chain, task


def list_summoned(chain):
    return {KEYS[summons.node]: summons.stake_atoms for summons in SUMMONSES.values(chain.state)}


def answer(chain, task, node=MINERS[2]):
    return chain.sign(node, tx.AnswerSummons(task))


def test_the_close_holds_back_the_absentees_stakes_and_no_others(dismissed):
    chain, task = dismissed
    assert chain.rejection(answer(chain, task)) is Reason.NOT_ASKED
    steps.stall(chain, task)
    assert list_summoned(chain) == dict.fromkeys(ABSENTEES, STAKE)
    present = dict.fromkeys([*MINERS[:2], *SUPERVISORS[:2], *VERIFIERS[:2]], STAKE)
    assert steps.charge(chain, task) == {**present, CLIENT: FEE - BURN}


def test_an_answer_brings_the_whole_stake_back_once(dismissed):
    chain, task = dismissed
    steps.stall(chain, task)
    assert chain.rejection(answer(chain, task, MINERS[1])) is Reason.NOT_ASKED
    assert chain.rejection(answer(chain, ZERO_HASH)) is Reason.NOT_ASKED
    chain.mine(answer(chain, task))
    assert (chain.balance(MINERS[2]), chain.rejection(answer(chain, task))) == (
        10_000 * COIN,
        Reason.NOT_ASKED,
    )
    assert set(list_summoned(chain)) == set(ABSENTEES[1:])


def test_an_unanswered_summons_burns_the_stake(dismissed):
    chain, task = dismissed
    steps.stall(chain, task)
    chain.run_clock_to(chain.head.clock_ms + 7_999)
    assert chain.rejection(answer(chain, task)) is None
    supply = chain.head.supply_atoms
    chain.mine(gap_ms=1)
    assert (chain.rejection(answer(chain, task)), list_summoned(chain)) == (Reason.NOT_ASKED, {})
    assert (chain.head.supply_atoms, chain.head.forfeit_atoms) == (supply + 50 * COIN - 3 * STAKE, 0)


def test_a_convict_cannot_save_its_stake_by_being_absent_first(dismissed):
    chain, task = dismissed
    chain.mine(steps.equivocate(chain, task, MINERS[2]))
    steps.stall(chain, task)
    assert (chain.rejection(answer(chain, task)), chain.balance(MINERS[2])) == (
        Reason.NOT_ASKED,
        9_990 * COIN,
    )


def test_an_upgrade_summons_too_and_the_summons_outlives_it(dismissed):
    chain, task = dismissed
    chain.rulebook = add_rules()
    chain.mine()
    chain.mine(answer(chain, task))
    assert (chain.task(task).outcome, chain.balance(MINERS[2])) == ("interrupted", 10_000 * COIN)


def test_an_absentee_is_paid_for_what_it_did(training):
    chain, task = training
    chain.mine(record(chain, task, (0, 0, 220), ("", "", "absence")))
    steps.stall(chain, task)
    # The miners' 63.175 coins, for a tenth of the budget.
    assert (steps.charge(chain, task)[MINERS[2]], list_summoned(chain)) == (631_750_000, {MINERS[2]: STAKE})
