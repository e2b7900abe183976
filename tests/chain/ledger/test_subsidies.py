"""The subsidies that a client's task claims block by block, and mints when it closes."""

import pytest

from chain.errors import Reason
from chain.ledger.state.tables import APPROVERS
from chain.params import COIN
from chain.task.spec.definition import StopRule
from chain.task.spec.pricing import TicketLimits, count_iteration_work
from tests.chain.ledger import steps
from tests.chain.ledger.cast import (
    ALICE,
    KEYS,
    MINERS,
    VERIFIERS,
)
from tests.chain.ledger.kit import Chain
from tests.chain.ledger.steps import FEE, STAKE, WORKERS, buy, order, record

CLAIM = 45 * COIN
# A coin for each iteration of the budget leaves the bound by the fee out of reach.
RICH = 2_200 * COIN


def mine_blocks(miners, fee=RICH, **changes):
    chain, task = steps.bring_task_to("training", posted=order(fee, **changes), stall_timeout_ms=12_000)
    for miner in miners:
        chain.mine(task=task, miner=miner)
    return chain, task


def list_claims(chain, task):
    return {KEYS[claim.owner]: claim.atoms for claim in chain.task(task).contract.claims}


def close(chain, task, iterations, unchecked=0):
    """Returns what was minted for each miner, once it has checked that against their coins."""
    chain.mine(record(chain, task, (iterations, 0, 0), log={"unchecked": (unchecked,)}))
    steps.stall(chain, task)
    minted = list_claims(chain, task)
    for miner, atoms in minted.items():
        assert atoms == 0 or atoms in [coin.atoms for _, coin in chain.coins(miner)]
    return minted


def test_claims_are_noted_and_minted_only_at_the_close():
    chain, task = mine_blocks([])
    supply = chain.head.supply_atoms
    chain.mine(task=task, miner=MINERS[2])
    assert chain.head.supply_atoms == supply + 50 * COIN - CLAIM
    chain.mine(task=task, miner=MINERS[2])
    assert list_claims(chain, task) == close(chain, task, 2_200) == {MINERS[2]: 2 * CLAIM}
    assert list(APPROVERS.items(chain.state)) == []


def test_claims_shrink_alike_to_what_the_work_has_earned():
    chain, task = mine_blocks([MINERS[1], MINERS[2], MINERS[2]])
    assert count_iteration_work(chain.task(task).definition) == 147_440_919
    # A subsidy takes 1.5 seconds on two cores, or 1.5e11 operations. 1,000 iterations earn 44.2322757 coins.
    assert close(chain, task, 1_000) == {MINERS[1]: 1_474_409_190, MINERS[2]: 2_948_818_380}


@pytest.mark.parametrize(("iterations", "coins"), [(0, 0), (880, 6), (2_200, 15), (2**32 - 1, 15)])
def test_an_unscored_task_mints_at_most_15_percent_of_the_fee_for_the_work_done(iterations, coins):
    assert close(*mine_blocks(MINERS[2:3], FEE), iterations) == {MINERS[2]: coins * COIN}


def test_unchecked_work_earns_no_subsidy():
    assert close(*mine_blocks(MINERS[2:3], FEE), 2_200, unchecked=1_320) == {MINERS[2]: 6 * COIN}


def test_a_task_that_recorded_nothing_mints_nothing():
    chain, task = mine_blocks(MINERS[2:3])
    steps.stall(chain, task)
    assert list_claims(chain, task) == {MINERS[2]: 0}


def test_a_convicts_claim_goes_to_nobody():
    chain, task = mine_blocks(MINERS[1:3], FEE)
    chain.mine(steps.equivocate(chain, task, MINERS[2]))
    assert close(chain, task, 2_200) == {MINERS[1]: 15 * COIN // 2}


def test_a_missing_digest_costs_a_third_of_the_claim():
    chain, task = mine_blocks(MINERS[2:3])
    chain.approval = chain.verification(chain.head.tip.hash, digests=slice(2))
    assert close(chain, task, 2_200) == {MINERS[2]: 30 * COIN}


def test_a_charge_mints_them_too():
    chain, task = mine_blocks(MINERS[2:3])
    chain.mine(record(chain, task, (2_200, 0, 0), ending="trained"))
    steps.evaluate(chain, task)
    before = chain.balance(MINERS[2])
    assert steps.charge(chain, task)[MINERS[2]] == STAKE
    assert chain.balance(MINERS[2]) - before == STAKE + CLAIM


def test_a_task_wins_at_most_one_block_for_each_iteration_of_its_budget():
    chain, task = mine_blocks(MINERS[:2], batch_size=512, stop=StopRule(1))
    assert chain.task(task).terms.budget.iterations == 3
    chain.mine(task=task)
    assert chain.rejection(chain.next_block(task=task)) is Reason.MAY_NOT_MINE


@pytest.mark.parametrize("role", ["miner", "supervisor", "verifier", "evaluator"])
@pytest.mark.parametrize(("unwilling", "reason"), [(3, None), (4, Reason.MAY_NOT_MINE)])
def test_a_task_wins_blocks_only_if_two_thirds_of_each_roles_tickets_take_it(role, unwilling, reason):
    chain = Chain()
    refusers = buy(chain, ALICE, role, unwilling, limits=TicketLimits(max_weights=1))
    chain.mine(refusers, *steps.buy_all(chain, count=2, verifiers=VERIFIERS))
    task = steps.post(chain)
    steps.seat(chain, task, WORKERS)
    steps.run_dkg(chain, task)
    assert chain.rejection(chain.next_block(task=task)) is reason


def test_a_scored_task_mints_at_most_a_quarter_of_its_fee():
    chain, task = mine_blocks(MINERS[2:3], FEE)
    chain.mine(record(chain, task, (2_200, 0, 0), ending="trained"))
    steps.evaluate(chain, task)
    steps.charge(chain, task)
    assert list_claims(chain, task) == {MINERS[2]: 25 * COIN}
