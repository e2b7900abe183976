"""Posting, revoking and re-posting a task."""

import pytest
from msgspec.structs import replace

from actors.roles.founding import define_standing_task
from chain.codec import ZERO_HASH
from chain.errors import Reason
from chain.ledger.state.tables import OPEN_TASKS
from chain.ledger.types import transactions as tx
from chain.params import COIN
from chain.work import MAX_GRAPH_BYTES
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, CLIENT, MINERS, SUPERVISORS
from tests.chain.ledger.kit import Chain
from tests.chain.ledger.steps import BURN, FEE, STAKE, order

FUNDS = 16_000_000 * COIN

ORDERS = {
    "the least fee": (order(COIN), None),
    "one atom less": (order(COIN - 1), Reason.FEE_TOO_LOW),
    "as many miners as the fee allows": (order(2 * COIN, miners=8), None),
    "one atom short of them": (order(2 * COIN - 1, miners=8), Reason.TOO_MANY_MINERS),
    "one more for a minute's training": (order(2 * COIN, miners=9, expected_seconds=60), None),
    "a second short of it": (order(2 * COIN, miners=9, expected_seconds=59), Reason.TOO_MANY_MINERS),
    "two supervisors": (order(supervisors=2), Reason.WRONG_SUPERVISOR_COUNT),
    "four supervisors": (order(supervisors=4), None),
    "five for 24 miners": (order(supervisors=5, miners=24), Reason.WRONG_SUPERVISOR_COUNT),
    "five for 25 miners": (order(supervisors=5, miners=25), None),
    "the longest definition": (replace(order(), definition=bytes(32_768 + MAX_GRAPH_BYTES)), None),
    "one byte longer": (replace(order(), definition=bytes(32_769 + MAX_GRAPH_BYTES)), Reason.TOO_LARGE),
}


@pytest.mark.parametrize(("posted", "reason"), ORDERS.values(), ids=ORDERS)
def test_orders(chain, posted, reason):
    assert chain.rejection(chain.pay(CLIENT, posted, posted.fee_atoms)) is reason


@pytest.mark.parametrize(("bytes_short", "reason"), [(0, None), (1, Reason.TOO_MANY_MINERS)])
def test_more_data_allows_one_more_miner(bytes_short, reason):
    definition = define_standing_task()
    chain = Chain(data_bytes_per_miner=definition.data.rows * definition.row_bytes + bytes_short)
    assert chain.rejection(chain.pay(CLIENT, order(2 * COIN, miners=9), 2 * COIN)) is reason


def test_the_fee_is_paid_in_full(chain):
    assert chain.rejection(chain.pay(CLIENT, order(), FEE - 1)) is Reason.OVERSPENT
    assert chain.rejection(chain.sign(CLIENT, order())) is Reason.NO_INPUTS


@pytest.mark.parametrize(
    ("fee", "burnt"), [(COIN, COIN // 5), (4 * COIN, COIN // 5), (4 * COIN + 20, COIN // 5 + 1), (FEE, BURN)]
)
def test_posting_burns_a_twentieth_of_the_fee_and_at_least_a_fifth_of_the_lowest(chain, fee, burnt):
    supply, payment = chain.head.supply_atoms, chain.pay(CLIENT, order(fee), fee)
    chain.mine(payment)
    assert chain.head.supply_atoms == supply + 50 * COIN - burnt
    assert chain.task(payment.id).locked_atoms == fee - burnt


def revoke(chain, task, atoms=FEE - BURN, signer=CLIENT):
    return chain.sign(signer, tx.RevokeTask(task), outputs=[tx.Output(signer.node, atoms)])


def test_revoking_returns_the_unburnt_fee_once():
    chain, task = steps.bring_task_to("recruiting")
    (ticket,) = chain.tickets(MINERS[0])
    steps.seat(chain, task, MINERS[:1])
    assert chain.rejection(revoke(chain, task, FEE - BURN + 1)) is Reason.OVERSPENT
    assert chain.rejection(revoke(chain, task, signer=ALICE)) is Reason.NOT_THE_CLIENT
    chain.mine(revoke(chain, task))
    assert (chain.task(task).outcome, chain.balance(CLIENT)) == ("revoked", FUNDS - BURN)
    assert [(it.id, it.stake_atoms) for it in chain.tickets(MINERS[0])] == [(ticket.id, STAKE)]
    assert chain.rejection(revoke(chain, task)) is Reason.UNKNOWN_TASK


def test_what_cannot_be_revoked():
    chain, task = steps.bring_task_to("keying")
    assert chain.rejection(revoke(chain, task)) is Reason.WRONG_PHASE
    assert chain.rejection(revoke(chain, ZERO_HASH)) is Reason.UNKNOWN_TASK
    assert chain.rejection(revoke(chain, chain.genesis.standing.task)) is Reason.NOT_THE_CLIENT
    assert chain.rejection(chain.pay(CLIENT, order(replaces=task))) is Reason.WRONG_PHASE


def test_reposting_pays_the_difference_and_a_second_burn_and_starts_a_new_draw():
    chain, task = steps.bring_task_to("recruiting")
    higher = order(FEE + 5, replaces=task)
    assert chain.rejection(chain.pay(CLIENT, higher, BURN + 4)) is Reason.OVERSPENT
    assert chain.rejection(chain.pay(ALICE, higher, BURN + 5)) is Reason.NOT_THE_CLIENT
    payment = chain.pay(CLIENT, higher, BURN + 5)
    chain.mine(payment)
    assert (chain.task(task).phase, chain.balance(CLIENT)) == ("closed", FUNDS - BURN - FEE - 5)
    assert (chain.task(payment.id).draw.seed, chain.task(payment.id).locked_atoms) == (None, FEE + 5 - BURN)


def test_reposting_for_less_needs_no_input_and_works_once():
    chain, task = steps.bring_task_to("recruiting")
    lower = chain.sign(CLIENT, order(FEE - BURN - 5, replaces=task), outputs=[tx.Output(CLIENT.node, 5)])
    chain.mine(lower)
    assert chain.balance(CLIENT) == FUNDS - FEE + 5
    assert chain.rejection(lower) is Reason.UNKNOWN_TASK


def test_a_task_without_workers_expires_and_closes_by_itself(chain):
    task = steps.post(chain)
    chain.run_clock_to(chain.head.clock_ms + 59_999)
    assert chain.rejection(steps.make_charge(chain, task)) is Reason.WRONG_PHASE
    chain.mine(gap_ms=1)
    assert (chain.task(task).phase, chain.task(task).outcome) == ("closed", "expired")
    assert chain.rejection(revoke(chain, task)) is Reason.UNKNOWN_TASK
    assert (chain.balance(CLIENT), OPEN_TASKS.list_keys(chain.state)) == (
        FUNDS - BURN,
        [chain.genesis.standing.task],
    )


@pytest.mark.parametrize(
    "definition", [b"junk", order(miners=1).definition, order(batch_size=4_000).definition]
)
def test_a_malformed_definition_costs_the_client_its_fee(definition):
    chain = Chain()
    chain.mine(*steps.buy_all(chain))
    task, workers = (
        steps.post(chain, replace(order(), definition=definition)),
        [*MINERS[:2], *SUPERVISORS[:3]],
    )
    assert chain.rejection(revoke(chain, task)) is Reason.BAD_DEFINITION
    steps.seat(chain, task, workers)
    chain.run_clock_to(chain.head.clock_ms + 3_000)
    assert chain.task(task).outcome == "malformed"
    assert steps.charge(chain, task) == dict.fromkeys(workers, STAKE + (FEE - BURN) // 5)
