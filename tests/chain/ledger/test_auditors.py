"""Auditors' seats: who is drawn, how many, and who replaces those that are dropped."""

import pytest

from chain.ledger.types import transactions as tx
from chain.params import COIN
from chain.task.history.work_log import AuditorRecord
from chain.task.spec.pricing import TicketLimits
from tests.chain.ledger import steps
from tests.chain.ledger.cast import (
    ALICE,
    CLIENT,
    KEYS,
    MINERS,
    SUPERVISORS,
    VERIFIERS,
    list_ids,
    make_nodes,
)
from tests.chain.ledger.kit import Chain
from tests.chain.ledger.steps import STAKE, WORKERS, buy, record

# Nodes that the genesis block does not know.
HOLDERS = make_nodes("auditor", 22)


def seat_task(holders, limits=None, **params):
    chain = Chain(**params)
    funds = [tx.Output(keys.node, 100 * COIN) for keys in holders]
    chain.mine(chain.pay(ALICE, tx.Transfer(), 0, funds), *steps.buy_all(chain))
    chain.mine(*(buy(chain, keys, "verifier", limits=limits) for keys in holders))
    task = steps.post(chain)
    steps.seat(chain, task, WORKERS)
    return chain, task


def list_auditors(chain, task):
    return [KEYS[node] for node in chain.task(task).list_seated("verifier")]


def drop(chain, task, dropped):
    known = [seat.node for seat in chain.task(task).seats if seat.role == "verifier"]
    auditors = tuple(AuditorRecord(node, is_dropped=KEYS[node] in dropped) for node in known)
    chain.mine(record(chain, task, log={"auditors": auditors}))


@pytest.mark.parametrize(("holders", "panel"), [(3, 3), (7, 3), (8, 4), (18, 9), (22, 9)])
def test_the_panel_is_half_of_the_holders_from_three_to_nine_and_their_tickets_become_seats(holders, panel):
    chain, task = seat_task(HOLDERS[:holders])
    auditors = list_auditors(chain, task)
    assert chain.task(task).terms.auditors == tuple(list_ids(auditors))
    assert [seat.stake_atoms for seat in chain.task(task).seats if seat.role == "verifier"] == [STAKE] * panel
    assert [keys for keys in HOLDERS[:holders] if not chain.tickets(keys)] == auditors


def test_the_genesis_blocks_verifiers_fill_the_panel_with_no_stake():
    chain, task = seat_task(HOLDERS[:1])
    stakes = {KEYS[it.node]: it.stake_atoms for it in chain.task(task).seats if it.role == "verifier"}
    assert stakes.pop(HOLDERS[0]) == STAKE
    assert (list(stakes.values()), set(stakes) < set(VERIFIERS)) == ([0, 0], True)


def test_the_client_never_audits_its_own_task():
    chain, task = steps.bring_task_to("keying", verifiers=[CLIENT])
    assert (list_auditors(chain, task), len(chain.tickets(CLIENT))) == (VERIFIERS, 1)


def test_a_ticket_is_not_drawn_to_audit_outside_its_limits():
    chain, task = seat_task(HOLDERS[:3], TicketLimits(max_weights=1))
    assert list_auditors(chain, task) == VERIFIERS


def test_dropped_auditors_are_replaced_three_times_at_most():
    chain, task = seat_task(HOLDERS[:7])
    steps.run_dkg(chain, task)
    first = list_auditors(chain, task)
    drop(chain, task, first[:2])
    second = list_auditors(chain, task)
    assert (len(second), set(first) & set(second)) == (3, {first[2]})
    drop(chain, task, second)
    (last,) = list_auditors(chain, task)
    drop(chain, task, [last])
    assert (last in HOLDERS, list_auditors(chain, task)) == (True, [])
    assert [it.forfeit_percent for it in chain.task(task).seats if it.offence == "absence"] == [0] * 6


def test_an_empty_seat_is_filled_once_somebody_holds_a_ticket():
    chain, task = steps.bring_task_to("training")
    drop(chain, task, VERIFIERS[:1])
    chain.mine(buy(chain, ALICE, "verifier"))
    assert list_auditors(chain, task) == VERIFIERS[1:]
    chain.mine()
    assert set(list_auditors(chain, task)) == {*VERIFIERS[1:], ALICE}


def test_an_applicant_who_is_drawn_to_audit_cannot_also_win_a_miners_seat():
    chain, task = steps.bring_task_to("training")
    recruits = MINERS[3:5]
    chain.mine(
        record(chain, task, offences=("", "absence", "absence")),
        *(buy(chain, it, "miner") for it in recruits),
    )
    chain.mine(chain.sign(SUPERVISORS[0], tx.RecruitWorkerNode(task, "miner", 0)))
    chain.mine(steps.join(chain, task, recruits[0]), buy(chain, recruits[0], "verifier"))
    drop(chain, task, VERIFIERS[:1])
    steps.seat(chain, task, recruits[1:])
    assert [seat.role for seat in chain.task(task).seats if seat.node == recruits[0].node] == ["verifier"]


def test_dropping_honest_auditors_does_not_make_two_accusers_enough():
    chain, task = seat_task(HOLDERS[:7])
    steps.run_dkg(chain, task)
    drop(chain, task, list_auditors(chain, task)[:2])
    chain.mine(steps.record(chain, task, offences=("", "", "false_iteration")))
    faker = KEYS[chain.task(task).terms.miners[2]]
    false = steps.sign_iteration(chain, task, faker)
    for auditor, is_convicted in zip(list_auditors(chain, task), [False, False, True], strict=True):
        chain.mine(*steps.accuse(chain, task, false, [auditor]))
        assert (faker in steps.list_forfeits(chain, task)) is is_convicted
