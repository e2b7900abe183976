import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.params import LOCAL
from chain.task.audit.evidence import has_regressed
from chain.task.history.events import AuditReport, Finding, Suspicion
from chain.task.spec.definition import StopRule
from tests.chain.task.scribe import NETWORK, PRECURSOR, Scribe


def suspect(scribe, message, cause="krum"):
    return sign(scribe.supervisors[0], NETWORK, Suspicion(scribe.session, message.signed.id, cause))


def test_only_the_chosen_auditor_may_report_and_only_with_the_precursor(scribe):
    scribe.seal_epoch()
    message, auditor = next(iter(scribe.history.awaited_audits.items()))
    chosen, other, _ = sorted(scribe.auditors, key=lambda keys: keys.node != auditor)
    report = AuditReport(scribe.session, message, PRECURSOR)
    assert scribe.refusal(sign(other, NETWORK, report)) is Reason.NOT_ASKED
    assert (
        scribe.refusal(sign(chosen, NETWORK, replace(report, precursor=ZERO_HASH))) is Reason.WRONG_PRECURSOR
    )
    assert scribe.refusal(sign(chosen, NETWORK, report)) is None
    task_state = scribe.seal(events=[sign(chosen, NETWORK, replace(report, precursor=None))]).task_state
    assert [inquiry.cause for inquiry in task_state.inquiries] == ["failed_audit"]
    assert not any(member.offence for member in task_state.members)


def test_milestones_bring_a_miner_its_minimum_and_then_double():
    scribe = Scribe(replace(LOCAL, audit_one_in=(1 << 32) - 1))
    for _ in range(40):
        scribe.seal([scribe.write(0)])
    history = scribe.history
    assert [history.known[it].body.number for it in history.awaited_audits] == [4, 8, 16, 32]


def test_the_beacon_picks_its_share_of_iterations_first_ones_included():
    scribe = Scribe(replace(LOCAL, audit_one_in=1))
    scribe.seal_epoch()
    assert len(scribe.history.awaited_audits) == 24
    scribe = Scribe(replace(LOCAL, audit_one_in=4), stop=StopRule(100))
    scribe.seal(scribe.write_many(0, 800))
    assert 160 < len(scribe.history.awaited_audits) < 240


def test_it_takes_a_majority_of_auditors_to_convict(scribe):
    messages = scribe.write_many(0, 5)
    scribe.seal(messages, [suspect(scribe, messages[0])])
    scribe.seal(events=[scribe.find(0, 1), scribe.find(1, 3)])
    assert scribe.refusal(scribe.find(0, 3)) is Reason.DUPLICATE
    assert not scribe.task_state.members[0].offence
    scribe.seal(events=[scribe.find(2, 3)])
    assert (scribe.task_state.members[0].offence, scribe.task_state.members[0].kept) == ("false_iteration", 3)


def test_an_acquittal_needs_the_precursor(scribe):
    message = scribe.write(0)
    scribe.seal([message], [suspect(scribe, message)])
    guess = sign(scribe.auditors[0], NETWORK, Finding(scribe.session, message.signed.id, None, ZERO_HASH))
    assert scribe.refusal(guess) is Reason.WRONG_PRECURSOR
    task_state = scribe.seal(events=[scribe.find(0, None), scribe.find(1, None)]).task_state
    assert (task_state.inquiries, task_state.members[0].proven) == ((), 1)
    assert scribe.refusal(suspect(scribe, message, "density")) is Reason.DUPLICATE


def test_talk_of_rejected_blocks_cannot_use_up_the_screens_budget(scribe):
    for _ in range(LOCAL.suspicions_per_supervisor):
        message = scribe.write(0)
        scribe.seal([message], [suspect(scribe, message, "rejected_block")])
        scribe.seal(events=[scribe.find(0, None), scribe.find(1, None)])
    scribe.seal([message := scribe.write(0)])
    assert scribe.refusal(suspect(scribe, message, "rejected_block")) is Reason.OVER_BUDGET
    assert scribe.refusal(suspect(scribe, message, "divergence")) is Reason.NOT_ASKED
    assert scribe.refusal(suspect(scribe, message, "krum")) is None


@pytest.mark.parametrize(("late_loss", "is_refused"), [(0.3, False), (1.0, False), (1.2, False), (3.0, True)])
def test_the_progress_check_passes_a_plateau_and_fails_a_loss_that_soars(late_loss, is_refused):
    scribe = Scribe(stop=StopRule(100))
    scribe.seal(scribe.write_many(0, 40, loss=1.0))
    scribe.seal(scribe.write_many(0, 100, loss=late_loss))
    assert has_regressed(scribe.task_state.members[0]) == is_refused
