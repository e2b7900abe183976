"""A task's custodians: who is drawn, and which seats they may not take afterwards."""

import pytest

from chain.errors import Reason
from chain.ledger.types import transactions as tx
from chain.params import COIN
from chain.task.history.work_log import AuditorRecord
from chain.task.spec.pricing import TicketLimits
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, CLIENT, MINERS, list_ids, make_nodes
from tests.chain.ledger.kit import Chain
from tests.chain.ledger.steps import WORKERS, buy

HOLDERS = make_nodes("custodian", 9)


def post_task(holders, limits=None):
    chain = Chain()
    funds = [tx.Output(keys.node, 100 * COIN) for keys in HOLDERS]
    chain.mine(chain.pay(ALICE, tx.Transfer(), 0, funds), *steps.buy_all(chain, evaluators=()))
    chain.mine(*(buy(chain, keys, "evaluator", count=2, limits=(limits or {}).get(keys)) for keys in holders))
    return chain, steps.post(chain)


def seat_task(holders, limits=None):
    chain, task = post_task(holders, limits)
    steps.seat(chain, task, WORKERS)
    return chain, task


@pytest.mark.parametrize(("holders", "custodians"), [(2, 0), (3, 3), (9, 7)])
def test_three_to_seven_holders_are_drawn_and_keep_their_tickets(holders, custodians):
    chain, task = seat_task(HOLDERS[:holders])
    drawn = chain.task(task).custodians
    assert len(set(drawn)) == len(drawn) == custodians
    assert set(drawn) <= set(list_ids(HOLDERS))
    assert all(len(chain.tickets(keys)) == 2 for keys in HOLDERS[:holders])
    assert not any(map(chain.task(task).is_party, drawn))


def test_neither_the_client_nor_a_worker_nor_the_unwilling_nor_a_late_buyer_is_drawn():
    unwilling, late = HOLDERS[3:5]
    limits = {unwilling: TicketLimits(max_work=1)}
    chain, task = post_task([*HOLDERS[:3], unwilling, CLIENT, MINERS[0]], limits)
    chain.mine(buy(chain, late, "evaluator"))
    chain.mine()
    tickets = {keys: next(it for it in chain.tickets(keys) if it.role != "evaluator") for keys in WORKERS}
    chain.mine(*(steps.join(chain, task, keys, ticket=ticket) for keys, ticket in tickets.items()))
    assert sorted(chain.task(task).custodians) == sorted(list_ids(HOLDERS[:3]))


def test_a_custodian_is_not_recruited_as_a_miner():
    chain, task = seat_task(HOLDERS[:3])
    steps.run_dkg(chain, task)
    chain.mine(*(buy(chain, keys, "miner") for keys in HOLDERS[2:4]))
    chain.mine(steps.record(chain, task, offences=("absence", "", "")))
    chain.mine(chain.sign(WORKERS[-1], tx.RecruitWorkerNode(task, "miner", 0)))
    tickets = [next(it for it in chain.tickets(keys) if it.role == "miner") for keys in HOLDERS[2:4]]
    assert chain.rejection(steps.join(chain, task, HOLDERS[2], ticket=tickets[0])) is Reason.DUPLICATE
    chain.mine(steps.join(chain, task, HOLDERS[3], ticket=tickets[1]))
    assert HOLDERS[3].node in chain.task(task).list_seated("miner")


def test_a_custodian_does_not_replace_an_auditor():
    chain, task = seat_task(HOLDERS[:3])
    steps.run_dkg(chain, task)
    chain.mine(*(buy(chain, keys, "verifier") for keys in HOLDERS[:4]))
    chain.mine()
    auditors = tuple(AuditorRecord(node, is_dropped=True) for node in chain.task(task).terms.auditors)
    chain.mine(steps.record(chain, task, log={"auditors": auditors}))
    assert set(chain.task(task).list_seated("verifier")) & set(list_ids(HOLDERS)) == {HOLDERS[3].node}
