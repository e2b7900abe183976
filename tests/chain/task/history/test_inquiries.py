import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.params import LOCAL
from chain.task.audit.evidence import has_regressed
from chain.task.history.events import AuditReport, Finding
from chain.task.history.task_state import Inquiry
from chain.task.spec.definition import StopRule
from tests.chain.task.scribe import NETWORK, PRECURSOR, Scribe, alter

EVERY_ITERATION = replace(LOCAL, audit_one_in=1)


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
    scribe.seal(messages, [scribe.suspect(messages[0])])
    scribe.seal(events=[scribe.find(0, 1), scribe.find(1, 3)])
    assert scribe.refusal(scribe.find(0, 3)) is Reason.DUPLICATE
    assert not scribe.task_state.members[0].offence
    scribe.seal(events=[scribe.find(2, 3)])
    assert (scribe.task_state.members[0].offence, scribe.task_state.members[0].kept) == ("false_iteration", 3)


def test_an_acquittal_needs_the_precursor(scribe):
    message = scribe.write(0)
    scribe.seal([message], [scribe.suspect(message)])
    guess = sign(scribe.auditors[0], NETWORK, Finding(scribe.session, message.signed.id, None, ZERO_HASH))
    assert scribe.refusal(guess) is Reason.WRONG_PRECURSOR
    task_state = scribe.seal(events=[scribe.find(0, None), scribe.find(1, None)]).task_state
    assert (task_state.inquiries, task_state.members[0].proven) == ((), 1)
    assert scribe.refusal(scribe.suspect(message, "density")) is Reason.DUPLICATE


def test_talk_of_rejected_blocks_cannot_use_up_the_screens_budget(scribe):
    for _ in range(LOCAL.suspicions_per_supervisor):
        message = scribe.write(0)
        scribe.seal([message], [scribe.suspect(message, "rejected_block")])
        scribe.seal(events=[scribe.find(0, None), scribe.find(1, None)])
    scribe.seal([message := scribe.write(0)])
    assert scribe.refusal(scribe.suspect(message, "rejected_block")) is Reason.OVER_BUDGET
    assert scribe.refusal(scribe.suspect(message, "divergence")) is Reason.NOT_ASKED
    assert scribe.refusal(scribe.suspect(message, "krum")) is None


@pytest.mark.parametrize(("late_loss", "is_refused"), [(0.3, False), (1.0, False), (1.2, False), (3.0, True)])
def test_the_progress_check_passes_a_plateau_and_fails_a_loss_that_soars(late_loss, is_refused):
    scribe = Scribe(stop=StopRule(100))
    scribe.seal(scribe.write_many(0, 40, loss=1.0))
    scribe.seal(scribe.write_many(0, 100, loss=late_loss))
    assert has_regressed(scribe.task_state.members[0]) == is_refused


def test_a_report_that_matches_is_counted_once_and_opens_no_inquiry():
    scribe = Scribe(EVERY_ITERATION)
    scribe.seal([message := scribe.write(0)])
    scribe.seal(events=[report := scribe.report(message.signed.id)])
    assert (scribe.task_state.audits, scribe.task_state.inquiries) == (1, ())
    assert scribe.refusal(report) is Reason.NOT_ASKED


def test_only_a_supervisor_may_suspect_and_only_a_recorded_message(scribe):
    message = scribe.write(0)
    assert scribe.refusal(scribe.suspect(message)) is Reason.UNKNOWN_MESSAGE
    scribe.seal([message])
    assert (
        scribe.refusal(sign(scribe.miners[1], NETWORK, scribe.suspect(message).body)) is Reason.NOT_A_MEMBER
    )


def test_a_miner_faces_one_inquiry_at_a_time_which_covers_all_its_messages(scribe):
    messages, other = scribe.write_many(0, 3), scribe.write(1)
    scribe.seal([*messages, other], [scribe.suspect(messages[0])])
    assert scribe.task_state.inquiries == (Inquiry(0, 3, messages[2].signed.id, "krum"),)
    assert scribe.refusal(scribe.suspect(messages[1], supervisor=1)) is Reason.INQUIRY_OPEN
    assert scribe.refusal(scribe.suspect(other)) is None


def test_a_task_without_auditors_has_no_inquiries():
    scribe = Scribe(auditors=0)
    scribe.seal([message := scribe.write(0)])
    assert scribe.refusal(scribe.suspect(message)) is Reason.NOT_ASKED


def test_what_is_out_of_the_tally_cannot_be_suspected(scribe):
    scribe.seal(messages := scribe.write_many(0, 3))
    scribe.seal([alter(messages[1], scribe.miners[0], loss=2.0)])
    assert scribe.refusal(scribe.suspect(messages[1])) is Reason.DUPLICATE
    assert scribe.refusal(scribe.suspect(messages[0])) is None


@pytest.mark.parametrize(
    ("is_awaited", "divergence", "cause", "reason"),
    [
        (True, "", "unanswered_audit", None),
        (False, "", "unanswered_audit", Reason.NOT_ASKED),
        (True, "", "divergence", Reason.NOT_ASKED),
        (False, "overflow", "divergence", None),
    ],
)
def test_a_cause_that_the_history_can_check_must_be_true(is_awaited, divergence, cause, reason):
    scribe = Scribe(replace(LOCAL, audit_one_in=1 if is_awaited else (1 << 32) - 1))
    scribe.seal([message := scribe.write(0, divergence=divergence)])
    assert scribe.refusal(scribe.suspect(message, cause)) is reason


def test_a_finding_needs_an_auditor_and_an_open_inquiry(scribe):
    scribe.seal([message := scribe.write(0)], [scribe.suspect(message)])
    finding = scribe.find(0, 0).body
    assert scribe.refusal(sign(scribe.supervisors[0], NETWORK, finding)) is Reason.NOT_ASKED
    assert (
        scribe.refusal(sign(scribe.auditors[0], NETWORK, replace(finding, tip=ZERO_HASH))) is Reason.NOT_ASKED
    )
    acquittal = replace(finding, first_false=None, precursor=None)
    assert scribe.refusal(sign(scribe.auditors[0], NETWORK, acquittal)) is Reason.WRONG_PRECURSOR


def test_half_of_the_auditors_are_no_majority():
    scribe = Scribe(auditors=4)
    scribe.seal([message := scribe.write(0)], [scribe.suspect(message)])
    assert scribe.seal(events=[scribe.find(0, 0), scribe.find(1, 0)]).task_state.inquiries
    assert not scribe.seal(events=[scribe.find(2, 0)]).task_state.inquiries


def test_a_conviction_proves_what_came_before_the_false_iteration(scribe):
    scribe.seal(messages := scribe.write_many(0, 5))
    scribe.convict(messages[2])
    assert (scribe.task_state.members[0].proven, scribe.task_state.members[0].kept) == (2, 2)


def test_an_inquiry_stands_in_for_the_audits_that_it_covers():
    scribe = Scribe(EVERY_ITERATION)
    scribe.seal([covered := scribe.write(0), other := scribe.write(1)])
    scribe.seal(events=[scribe.suspect(covered)])
    scribe.seal([later := scribe.write(0)])
    assert set(scribe.history.awaited_audits) == {other.signed.id, later.signed.id}


def test_no_audit_is_awaited_for_what_is_proven_or_out_of_the_tally():
    scribe = Scribe(EVERY_ITERATION)
    proven, messages = scribe.write(1), scribe.write_many(0, 3)
    acquittal = Finding(scribe.session, proven.signed.id, None, PRECURSOR)
    events = [scribe.suspect(proven), *(sign(keys, NETWORK, acquittal) for keys in scribe.auditors[:2])]
    scribe.seal([proven, *messages, alter(messages[1], scribe.miners[0], loss=2.0)], events)
    assert set(scribe.history.awaited_audits) == {messages[0].signed.id}


def test_a_recruits_first_iteration_is_not_audited():
    scribe = Scribe(EVERY_ITERATION)
    scribe.recruit()
    scribe.seal(messages := scribe.write_many(3, 2))
    assert set(scribe.history.awaited_audits) == {messages[1].signed.id}


def test_a_slot_owes_one_audit_for_each_milestone_that_it_holds():
    scribe = Scribe(replace(LOCAL, audit_one_in=(1 << 32) - 1, min_audits=3))
    scribe.seal(scribe.write_many(0, 15))
    # A miner has 8 steps in an epoch, so the milestones are iterations 2, 4 and 6, and then 8, 16 and so on.
    assert len(scribe.history.awaited_audits) == 4


def test_audits_are_shared_among_the_auditors():
    scribe = Scribe(replace(LOCAL, audit_one_in=3))
    scribe.seal(scribe.write_many(0, 70))
    assert set(scribe.history.awaited_audits.values()) == set(scribe.assignment.auditors)
