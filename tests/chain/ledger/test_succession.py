"""The standing task's terms and the stand-in verifiers, which each checkpoint draws again."""

import pytest

from chain.errors import Reason
from chain.ledger.rules.tasks.standing import find_lead, list_serving, list_terms
from chain.ledger.rules.tasks.succession import needs_new_term
from chain.ledger.rules.verifications import draw_verifiers
from chain.ledger.state.tables import TICKETS
from chain.ledger.types import transactions as tx
from chain.params import COIN
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, CLIENT, EVALUATORS, KEYS, MINERS, SUPERVISORS, VERIFIERS, list_ids
from tests.chain.ledger.kit import Chain

INTERVAL = 8
# None of them has a part in the first term.
NEW_MINERS = MINERS[2:5]
NEW_SUPERVISORS = sorted([*SUPERVISORS[3:], EVALUATORS[3]], key=lambda keys: keys.node)


def start(supervisors=NEW_SUPERVISORS, miners=NEW_MINERS):
    chain = Chain(checkpoint_blocks=INTERVAL, checkpoint_depth_blocks=2, step_timeout_ms=3_000)
    chain.mine()
    chain.mine(*steps.buy_all(chain, miners, supervisors, evaluators=(), count=4))
    return chain


def reach_checkpoint(chain, **how):
    chain.mine(**how)
    while chain.height % INTERVAL:
        chain.mine(**how)
    return max(list_terms(chain.state), key=lambda it: it.term.height)


def by(term):
    return {"task": term.id, "miner": KEYS[term.terms.miners[0]]}


def list_serving_ids(chain):
    return [term.id for term in list_serving(list_terms(chain.state))]


def give_back(chain, holder, tickets=None):
    return chain.sign(holder, tx.ReturnTickets(tuple(it.id for it in tickets or chain.tickets(holder))))


def test_a_checkpoint_draws_a_term_from_the_tickets_which_mines_after_its_dkg():
    chain = start()
    term = reach_checkpoint(chain)
    assert term.phase == "keying"
    assert list(term.standing_supervisors) == list_ids(NEW_SUPERVISORS)
    assert len(term.terms.miners) == 2
    assert set(term.terms.miners) < set(list_ids(NEW_MINERS))
    assert chain.genesis.is_standing(term.id)

    steps.run_dkg(chain, term.id)
    assert chain.rejection(chain.next_block(task=term.id, miner=MINERS[0])) is Reason.NOT_A_MEMBER
    block = chain.mine(**by(term))
    paid = {output.owner for output in block.transactions[0].body.outputs}
    assert paid == {term.terms.miners[0], *list_ids(NEW_SUPERVISORS), *list_ids(VERIFIERS)}
    assert not chain.head.tip.is_from_client_task


def test_too_few_holders_leave_the_term_as_it_is():
    assert reach_checkpoint(start(NEW_SUPERVISORS[:2])).term.height == 0
    assert reach_checkpoint(start(miners=MINERS[:1])).term.height == 0


def test_one_ticket_under_each_of_many_keys_wins_no_supervisors_seat():
    chain = start()
    chain.mine(*(steps.buy(chain, it, "supervisor", count=3) for it in (*EVALUATORS[:3], *VERIFIERS)))
    assert list(reach_checkpoint(chain).standing_supervisors) == list_ids(NEW_SUPERVISORS)


@pytest.mark.parametrize("large", [NEW_MINERS[:2], NEW_MINERS[:1]])
def test_one_ticket_under_each_of_many_keys_wins_a_miners_seat_only_if_miners_are_lacking(large):
    chain = start(miners=large)
    chain.mine(*(steps.buy(chain, it, "miner", count=1) for it in (*EVALUATORS[:3], *VERIFIERS)))
    miners = reach_checkpoint(chain).terms.miners
    assert (set(miners) == set(list_ids(large))) == (len(large) == 2)
    assert len(miners) >= 2


def test_the_same_supervisors_keep_their_key_and_the_same_members_their_term():
    chain = start(SUPERVISORS[:3])
    term = reach_checkpoint(chain)
    assert (term.phase, term.committees) == ("training", (chain.genesis.standing_committee,))
    assert term.term.height == INTERVAL
    assert reach_checkpoint(start(SUPERVISORS[:3], MINERS[:2])).term.height == 0


def test_a_larger_committee_makes_a_new_key_even_with_the_same_members():
    chain = start([*SUPERVISORS, EVALUATORS[3]])
    second = reach_checkpoint(chain)
    steps.run_dkg(chain, second.id)
    third = reach_checkpoint(chain)
    assert (third.phase, third.standing_supervisors) == ("keying", second.standing_supervisors)


def replace_miners(chain, old, new, **how):
    chain.mine(*(give_back(chain, it) for it in old), *(steps.buy(chain, it, "miner") for it in new), **how)
    return reach_checkpoint(chain, **how)


def test_a_term_that_never_mines_does_not_push_out_those_that_have():
    chain = start(SUPERVISORS[:3], MINERS[2:4])
    first, dead = chain.task(chain.genesis.standing.task), reach_checkpoint(chain)
    third = replace_miners(chain, MINERS[2:4], MINERS[4:6], **by(first))
    assert list_serving_ids(chain) == [first.id, third.id]
    assert chain.task(dead.id).phase == "closed"
    assert find_lead(list_terms(chain.state)).id == first.id


def test_the_founders_term_closes_once_two_later_ones_have_mined():
    chain = start(SUPERVISORS[:3], MINERS[2:4])
    first, second = chain.task(chain.genesis.standing.task), reach_checkpoint(chain)
    third = replace_miners(chain, MINERS[2:4], MINERS[4:6], **by(second))
    assert list_serving_ids(chain) == [first.id, second.id, third.id]
    chain.mine(**by(third))
    assert list_serving_ids(chain) == [second.id, third.id]
    assert chain.task(first.id).phase == "closed"


def test_a_retired_term_stays_for_the_task_that_it_notarises_but_mines_no_more():
    chain = start(SUPERVISORS[:3], MINERS[2:4])
    first, task = chain.task(chain.genesis.standing.task), steps.post(chain)
    second = reach_checkpoint(chain)
    chain.mine(*(steps.buy(chain, it, "miner", count=20) for it in MINERS[4:6]), **by(second))
    third = reach_checkpoint(chain, **by(second))
    chain.mine(**by(third))
    assert chain.task(task).contract.notaries == first.id
    assert chain.task(first.id).term.is_retired
    assert chain.rejection(chain.next_block(**by(first))) is Reason.MAY_NOT_MINE
    refund = tx.Output(CLIENT.node, chain.task(task).unburnt_fee_atoms)
    chain.mine(chain.sign(CLIENT, tx.RevokeTask(task), outputs=[refund]))
    assert chain.task(first.id).phase == "closed"


def test_a_silent_supervisor_leaves_the_pool_with_its_stake_and_the_rest_try_again():
    chain = start([*SUPERVISORS, EVALUATORS[3]])
    term = reach_checkpoint(chain)
    absent = KEYS[term.standing_supervisors[0]]
    before = chain.balance(absent) + sum(it.stake_atoms for it in chain.tickets(absent))
    chain.mine(*steps.list_deals(chain, term.id)[1:])
    earned = 0
    while chain.task(term.id).failed_ceremonies == 0:
        chain.mine()
    for stored in chain.blocks[INTERVAL:]:
        earned += sum(it.atoms for it in stored.block.transactions[0].body.outputs if it.owner == absent.node)
    assert chain.task(term.id).standing_supervisors == term.standing_supervisors[1:]
    assert (chain.tickets(absent), chain.balance(absent)) == ([], before + earned)


def test_a_term_closes_if_too_few_of_its_supervisors_are_left():
    chain = start()
    term = reach_checkpoint(chain)
    chain.mine(*steps.list_deals(chain, term.id)[1:])
    for _ in range(4):
        chain.mine()
    assert (chain.task(term.id).phase, chain.task(term.id).outcome) == ("closed", "expired")


def test_stand_ins_are_drawn_from_the_tickets_and_outlast_them():
    chain = start(supervisors=())
    chain.mine(*(steps.buy(chain, it, "verifier", count=2) for it in EVALUATORS[:3]))
    reach_checkpoint(chain)
    chain.mine(*(give_back(chain, it) for it in EVALUATORS[:3]))
    seats = draw_verifiers(chain.open_ledger(), b"seed", chain.height, 12)
    assert {(seat.node, seat.ticket) for seat in seats} == {(it.node, None) for it in EVALUATORS[:3]}


def test_blocks_are_wanted_for_a_new_term_only_if_the_lead_is_deserted_and_can_be_replaced():
    def is_needed(chain):
        return needs_new_term(list_terms(chain.state), TICKETS.values(chain.state), chain.height + 1)

    assert is_needed(start())
    assert not is_needed(start(NEW_SUPERVISORS[:2]))
    assert not is_needed(start(SUPERVISORS[1:4], MINERS[1:3]))


def test_a_returned_ticket_is_refunded_in_full_a_checkpoint_interval_after_it_went_live():
    chain = start()
    chain.mine(steps.buy(chain, ALICE, "miner", count=2))
    before, spendable = chain.balance(ALICE), len(chain.coins(ALICE))
    live_height = chain.tickets(ALICE)[0].live_height
    chain.mine(give_back(chain, ALICE))
    chain.mine_to(live_height + INTERVAL - 2)
    assert len(chain.coins(ALICE)) == spendable
    chain.mine()
    assert len(chain.coins(ALICE)) == spendable + 2
    assert (chain.tickets(ALICE), chain.balance(ALICE)) == ([], before + 20 * COIN)


@pytest.mark.parametrize("holder, copies", [(CLIENT, 1), (ALICE, 2)])
def test_only_its_holder_returns_a_ticket_and_only_once(chain, holder, copies):
    chain.mine(steps.buy(chain, ALICE, "miner"))
    assert chain.rejection(give_back(chain, holder, chain.tickets(ALICE) * copies)) is Reason.UNKNOWN_TICKET


def test_a_ticket_that_a_draw_waits_for_cannot_be_returned(chain):
    chain.mine(*steps.buy_all(chain))
    steps.post(chain)
    assert chain.rejection(give_back(chain, MINERS[0])) is Reason.WRONG_PHASE
    assert chain.rejection(give_back(chain, EVALUATORS[0])) is None


def test_a_verifier_must_answer_for_its_block_before_it_returns_that_ticket(chain):
    chain.mine(*(steps.buy(chain, it, "verifier") for it in VERIFIERS))
    block = chain.mine()
    chain.approval = chain.verification(block.hash, reveals=slice(2))
    answered = {it.signer for it in chain.approval[1:]}
    for verifier in VERIFIERS:
        expected = None if verifier.node in answered else Reason.WRONG_PHASE
        assert chain.rejection(*chain.approval, give_back(chain, verifier)) is expected
