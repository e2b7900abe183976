"""The evidence on which a stake goes: accusations, false approvals and equivocation."""

from functools import partial

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.ledger.state.tables import VERIFICATIONS
from chain.ledger.types import transactions as tx
from chain.params import COIN
from chain.task.history.events import AuditReport, Finding, SlotVote
from tests.chain.ledger import steps
from tests.chain.ledger.cast import (
    ALICE,
    BOB,
    KEYS,
    MINERS,
    SUPERVISORS,
    VERIFIERS,
)
from tests.chain.ledger.kit import PRECURSOR, Chain
from tests.chain.ledger.steps import (
    STAKE,
    WORKERS,
    accuse,
    buy,
    list_forfeits,
    record,
)

FAKER = MINERS[2]


@pytest.fixture(scope="module")
def started():
    return steps.bring_task_to("training", verifiers=VERIFIERS)


@pytest.fixture
def training(started):
    return started[0].fork(), started[1]


@pytest.fixture
def suspected(training):
    """The history has convicted a miner, and here is its false iteration."""
    chain, task = training
    chain.mine(record(chain, task, offences=("", "", "false_iteration")))
    return chain, task, steps.sign_iteration(chain, task, FAKER)


def test_accusations(suspected):
    chain, task, false = suspected
    (honest,) = accuse(chain, task, false, VERIFIERS[:1])
    for message, auditor, reason in [
        (false, VERIFIERS[0], None),
        (false, SUPERVISORS[0], Reason.NOT_ASKED),
        (steps.sign_iteration(chain, task, MINERS[0]), VERIFIERS[0], Reason.NOT_ASKED),
        (steps.sign_iteration(chain, task, FAKER, session=ZERO_HASH), VERIFIERS[0], Reason.WRONG_SESSION),
        (replace(false, signature=honest.signature), VERIFIERS[0], Reason.BAD_SIGNATURE),
    ]:
        assert chain.rejection(*accuse(chain, task, message, [auditor])) is reason
    another = steps.sign_iteration(chain, task, FAKER, 6)
    assert chain.rejection(honest, *accuse(chain, task, another, VERIFIERS[:1])) is Reason.NOT_ASKED
    assert (
        chain.rejection(*accuse(chain, chain.genesis.standing.task, false, VERIFIERS[:1])) is Reason.NOT_ASKED
    )


@pytest.mark.parametrize("offence", ["", "absence"])
def test_auditors_alone_convict_nobody(training, offence):
    chain, task = training
    (accusation,) = accuse(chain, task, steps.sign_iteration(chain, task, FAKER), VERIFIERS[:1])
    assert chain.rejection(accusation) is Reason.NOT_ASKED
    assert chain.rejection(record(chain, task, offences=("", "", offence)), accusation) is Reason.NOT_ASKED


def test_two_of_three_auditors_take_the_stake(suspected):
    chain, task, false = suspected
    first, second, third = accuse(chain, task, false, VERIFIERS)
    chain.mine(first)
    assert list_forfeits(chain, task) == {}
    chain.mine(second)
    assert (list_forfeits(chain, task), chain.rejection(third)) == (
        {FAKER: "false_iteration"},
        Reason.NOT_ASKED,
    )


def test_they_must_say_the_same_of_the_same_iteration(suspected):
    chain, task, false = suspected
    chain.mine(
        *accuse(chain, task, false, VERIFIERS[:1]),
        *accuse(chain, task, steps.sign_iteration(chain, task, FAKER, 6), VERIFIERS[1:2]),
        *accuse(chain, task, false, VERIFIERS[2:], is_only_validation=True),
    )
    assert list_forfeits(chain, task) == {}


@pytest.mark.parametrize(("panel", "convicts"), [(1, [False]), (5, [False, False, False, True])])
def test_it_takes_two_thirds_of_the_panel_and_never_one_word(panel, convicts):
    chain = Chain(verifiers=panel)
    chain.mine(*steps.buy_all(chain, verifiers=MINERS[3:]))
    task = steps.post(chain)
    steps.seat(chain, task, WORKERS)
    steps.run_dkg(chain, task)
    chain.mine(record(chain, task, offences=("", "", "false_iteration")))
    false = steps.sign_iteration(chain, task, FAKER)
    for node, is_convicted in zip(chain.task(task).terms.auditors, convicts, strict=False):
        chain.mine(*accuse(chain, task, false, [KEYS[node]]))
        assert (FAKER in list_forfeits(chain, task)) is is_convicted


@pytest.mark.parametrize("is_only_validation", [False, True])
def test_those_who_approved_a_block_of_a_false_iteration_pay_too(is_only_validation):
    chain, task = steps.bring_task_to("training", verifiers=VERIFIERS)
    chain.mine(buy(chain, ALICE, "verifier"))
    block = chain.mine(task=task, miner=FAKER)
    outsider, *auditors = (KEYS[node] for node in VERIFICATIONS.get(chain.state, block.hash).verifiers)
    chain.mine(record(chain, task, offences=("", "", "false_iteration")))
    supply = chain.head.supply_atoms
    chain.mine(*accuse(chain, task, block.work.lucky, is_only_validation=is_only_validation))
    fined = {} if is_only_validation else dict.fromkeys(auditors, "false_approval")
    assert list_forfeits(chain, task) == {FAKER: "false_iteration", **fined}
    tickets = 1 if is_only_validation else 0
    assert (outsider, len(chain.tickets(ALICE))) == (ALICE, tickets)
    assert chain.head.supply_atoms == supply + 50 * COIN - (1 - tickets) * STAKE


def report_approval(chain, task, approval, message, auditor=VERIFIERS[2], **changes):
    signed = replace(sign(auditor, chain.network, approval), **changes)
    return chain.sign(BOB, tx.ReportApproval(task, signed, message))


def test_a_passed_spot_check_of_a_convicted_iteration_costs_the_auditor_its_stake(suspected):
    chain, task, false = suspected
    passed, later = (
        AuditReport(false.body.session, false.id, PRECURSOR),
        steps.sign_iteration(chain, task, FAKER, 6),
    )
    honest = report_approval(chain, task, passed, false)
    first, second = accuse(chain, task, false)
    assert chain.rejection(first, honest) is Reason.NO_CONFLICT
    chain.mine(first, second)
    for report, reason in [
        (report_approval(chain, task, replace(passed, precursor=None), false), Reason.NO_CONFLICT),
        (report_approval(chain, task, replace(passed, message=later.id), false), Reason.NO_CONFLICT),
        # A later iteration may well follow from its own false start.
        (report_approval(chain, task, replace(passed, message=later.id), later), Reason.NO_CONFLICT),
        (report_approval(chain, task, replace(passed, session=ZERO_HASH), false), Reason.WRONG_SESSION),
        (report_approval(chain, task, passed, false, SUPERVISORS[0]), Reason.NOT_A_MEMBER),
        (report_approval(chain, task, passed, false, BOB, signer=VERIFIERS[2].node), Reason.BAD_SIGNATURE),
    ]:
        assert chain.rejection(report) is reason
    chain.mine(honest)
    assert list_forfeits(chain, task) == {FAKER: "false_iteration", VERIFIERS[2]: "false_approval"}
    assert chain.rejection(honest) is Reason.NOT_A_MEMBER


def test_a_finding_approves_every_iteration_of_that_run_up_to_its_tip(suspected):
    chain, task, false = suspected
    chain.mine(*accuse(chain, task, false))
    for tip, first_false, reason in [
        (false, None, None),
        (steps.sign_iteration(chain, task, FAKER, 6), None, None),
        (steps.sign_iteration(chain, task, FAKER, 6), 5, Reason.NO_CONFLICT),
        (steps.sign_iteration(chain, task, FAKER, 4), None, Reason.NO_CONFLICT),
        (steps.sign_iteration(chain, task, FAKER, 6, run=1), None, Reason.NO_CONFLICT),
        (steps.sign_iteration(chain, task, MINERS[0], 6), None, Reason.NO_CONFLICT),
    ]:
        finding = Finding(false.body.session, tip.id, first_false, PRECURSOR)
        assert chain.rejection(report_approval(chain, task, finding, tip)) is reason
    of_another_tip = Finding(false.body.session, ZERO_HASH, None, PRECURSOR)
    assert chain.rejection(report_approval(chain, task, of_another_tip, false)) is Reason.NO_CONFLICT


def test_a_false_validation_score_is_the_fault_of_a_finding_but_not_of_a_spot_check(suspected):
    chain, task, false = suspected
    chain.mine(*accuse(chain, task, false, is_only_validation=True))
    approvals = (
        AuditReport(false.body.session, false.id, PRECURSOR),
        Finding(false.body.session, false.id, None, PRECURSOR),
    )
    assert [chain.rejection(report_approval(chain, task, it, false)) for it in approvals] == [
        Reason.NO_CONFLICT,
        None,
    ]


def report_pair(chain, task, first, second):
    return chain.sign(BOB, tx.ReportEquivocation(task, first, second))


def test_two_messages_for_one_iteration(training):
    chain, task = training
    say = partial(steps.sign_iteration, chain, task)
    first, second = say(FAKER), say(FAKER, loss=0.25)
    for pair, reason in [
        ((first, first), Reason.NO_CONFLICT),
        ((first, say(FAKER, 6)), Reason.NO_CONFLICT),
        ((first, say(FAKER, run=32)), Reason.NO_CONFLICT),
        ((first, say(FAKER, session=ZERO_HASH)), Reason.NO_CONFLICT),
        ((first, say(MINERS[0], loss=0.25)), Reason.NO_CONFLICT),
        ((say(FAKER, session=ZERO_HASH), say(FAKER, session=ZERO_HASH, loss=0.25)), Reason.WRONG_SESSION),
        ((say(MINERS[3]), say(MINERS[3], loss=0.25)), Reason.NOT_A_MEMBER),
        ((first, replace(second, signature=first.signature)), Reason.BAD_SIGNATURE),
        ((replace(first, signature=second.signature), second), Reason.BAD_SIGNATURE),
    ]:
        assert chain.rejection(report_pair(chain, task, *pair)) is reason
    honest = report_pair(chain, task, first, second)
    chain.mine(record(chain, task, offences=("", "", "equivocation")), honest)
    assert (list_forfeits(chain, task), chain.rejection(honest)) == (
        {FAKER: "equivocation"},
        Reason.NOT_A_MEMBER,
    )


def test_two_votes_in_one_view(training):
    chain, task = training
    vote = SlotVote(chain.task(task).terms.session, slot=0, view=5, step="prepare", hash=ZERO_HASH)
    say, other = partial(sign, SUPERVISORS[0], chain.network), replace(vote, hash=b"h" * 32)
    for change in ({"slot": 1}, {"view": 6}, {"step": "commit"}):
        assert (
            chain.rejection(report_pair(chain, task, say(vote), say(replace(other, **change))))
            is Reason.NO_CONFLICT
        )
    iteration = steps.sign_iteration(chain, task, SUPERVISORS[0])
    assert chain.rejection(report_pair(chain, task, say(vote), iteration)) is Reason.NO_CONFLICT
    chain.mine(report_pair(chain, task, say(vote), say(other)))
    assert list_forfeits(chain, task) == {SUPERVISORS[0]: "equivocation"}


def test_evidence_counts_until_the_task_is_paid_out():
    chain, task = steps.bring_task_to("settling")
    report, charge = steps.equivocate(chain, task, FAKER), steps.make_charge(chain, task)
    assert chain.rejection(report, charge) is Reason.WRONG_PAYOUTS
    assert chain.rejection(charge, report) is Reason.UNKNOWN_TASK
