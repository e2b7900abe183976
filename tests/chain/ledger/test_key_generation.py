"""The DKG on the chain."""

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto import dkg
from chain.crypto.countersigning import join_keys
from chain.errors import Reason
from chain.ledger.types import transactions as tx
from tests.chain.ledger import steps
from tests.chain.ledger.cast import CLIENT, KEYS, MINERS, SUPERVISORS, list_ids

DEALER, VICTIM, THIRD, RESERVE = SUPERVISORS[:4]


@pytest.fixture
def dkg_round():
    return steps.bring_task_to("keying", step_timeout_ms=4_000, draw_expiry_ms=8_000)


def complain(chain, task, member=VICTIM):
    return chain.sign(member, tx.DkgComplaint(task, chain.task(task).dkg_round.ceremony, DEALER.node))


def answer(chain, task, error=0):
    dkg_round = chain.task(task).dkg_round
    share = dkg.disclose_share(DEALER, dkg_round.ceremony, dkg_round.members, VICTIM.node) + error
    return chain.sign(DEALER, tx.DkgAnswer(task, dkg_round.ceremony, VICTIM.node, share.to_bytes(32, "big")))


def list_penalties(chain, task):
    return {KEYS[it.node]: (it.forfeit_percent, it.offence) for it in chain.task(task).seats if it.offence}


def test_deals(dkg_round):
    chain, task = dkg_round
    honest = steps.list_deals(chain, task)[0]
    deal = honest.body.payload.deal
    assert chain.rejection(honest, honest) is Reason.DUPLICATE
    for dealer, false, reason in [
        (MINERS[0], deal, Reason.NOT_A_MEMBER),
        (DEALER, replace(deal, ceremony=ZERO_HASH), Reason.WRONG_PHASE),
        (DEALER, replace(deal, commitments=deal.commitments[:1]), Reason.BAD_DEAL),
    ]:
        assert chain.rejection(chain.sign(dealer, tx.DkgDeal(task, false))) is reason


def test_training_starts_when_all_confirm_the_same_key(dkg_round):
    chain, task = dkg_round
    deals = steps.list_deals(chain, task)
    chain.mine(*deals[:2])
    assert chain.rejection(steps.list_successes(chain, task)[0]) is Reason.WRONG_PHASE
    chain.mine(deals[2])
    first, second, last = steps.list_successes(chain, task)
    another_key = chain.sign(DEALER, replace(first.body.payload, group_key=DEALER.vrf_key))
    assert chain.rejection(another_key) is Reason.BAD_KEY
    assert chain.rejection(first, first) is Reason.DUPLICATE
    chain.mine(first, second)
    assert chain.task(task).phase == "keying"
    chain.mine(last)
    assert chain.task(task).phase == "training"
    seal_key = join_keys(first.body.payload.group_key, chain.genesis.standing_committee.group_key)
    assert chain.task(task).committees[0].group_key == seal_key
    assert chain.rejection(last) is Reason.WRONG_PHASE


def test_complaints_and_answers(dkg_round):
    chain, task = dkg_round
    complaint, reply = complain(chain, task), answer(chain, task)
    assert chain.rejection(complaint) is Reason.WRONG_PHASE
    chain.mine(*steps.list_deals(chain, task))
    assert chain.rejection(reply) is Reason.NOT_ASKED
    assert chain.rejection(steps.list_successes(chain, task)[1], complaint) is Reason.WRONG_PHASE
    assert chain.rejection(complaint, answer(chain, task, error=1)) is Reason.BAD_DEAL
    assert chain.rejection(complaint, reply, complaint) is Reason.DUPLICATE
    assert chain.rejection(complaint, reply, reply) is Reason.NOT_ASKED
    chain.mine(complaint, reply, *steps.list_successes(chain, task))
    assert (chain.task(task).phase, list_penalties(chain, task)) == ("training", {})


def test_an_unanswered_complaint_costs_the_dealer_its_stake_and_its_seat(dkg_round):
    chain, task = dkg_round
    chain.mine(*steps.list_deals(chain, task), steps.buy(chain, RESERVE, "supervisor"))
    old_deal = steps.list_deals(chain, task)[1]
    chain.mine(complain(chain, task), steps.buy(chain, DEALER, "supervisor"))
    chain.run_clock_to(chain.task(task).dkg_round.deadline_ms - 1)
    assert list_penalties(chain, task) == {}
    chain.mine(gap_ms=1)
    assert list_penalties(chain, task) == {DEALER: (100, "bad_dkg_share")}
    assert chain.task(task).failed_ceremonies == 1
    assert chain.rejection(steps.join(chain, task, DEALER)) is Reason.DUPLICATE
    steps.seat(chain, task, [RESERVE])
    assert chain.rejection(old_deal) is Reason.WRONG_PHASE
    steps.run_dkg(chain, task)
    assert chain.task(task).committees[0].members == tuple(list_ids([VICTIM, THIRD, RESERVE]))


def test_an_answer_settles_only_its_own_complaint(dkg_round):
    chain, task = dkg_round
    chain.mine(*steps.list_deals(chain, task))
    chain.mine(complain(chain, task), complain(chain, task, THIRD), answer(chain, task))
    chain.run_clock_to(chain.task(task).dkg_round.deadline_ms)
    assert list_penalties(chain, task) == {DEALER: (100, "bad_dkg_share")}


def test_a_false_complainer_who_then_stays_silent_is_the_one_blamed(dkg_round):
    chain, task = dkg_round
    chain.mine(*steps.list_deals(chain, task))
    chain.mine(complain(chain, task), answer(chain, task), *steps.list_successes(chain, task)[::2])
    chain.run_clock_to(chain.task(task).dkg_round.deadline_ms)
    assert list_penalties(chain, task) == {VICTIM: (10, "no_show")}


def test_without_a_replacement_the_task_expires_and_the_forfeit_is_burnt(dkg_round):
    chain, task = dkg_round
    chain.mine(*steps.list_deals(chain, task)[1:])
    chain.run_clock_to(chain.head.clock_ms + 12_000)
    assert chain.task(task).outcome == "expired"
    honest = dict.fromkeys([*MINERS[:3], VICTIM, THIRD], steps.STAKE)
    assert steps.charge(chain, task) == {**honest, DEALER: 900_000_000, CLIENT: steps.FEE - steps.BURN}
