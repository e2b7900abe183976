"""Each test takes a slot that the notaries would sign, and changes it as a captured committee might."""

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.hashes import hash_of
from chain.crypto.signed import sign
from chain.errors import Invalid, Reason
from chain.params import LOCAL
from chain.task.history.notarising import check_outline
from chain.task.history.slots import SlotEntry, compute_entries_root
from chain.task.history.task_state import MinerRecord
from chain.task.history.unchecked_work import note_unchecked
from chain.task.history.work_log import AuditorRecord
from chain.task.spec.assignment import ROLLBACK_STRIDE
from tests.chain.task.scribe import NETWORK, Scribe, find_reason, forge, make_keys

STRANGER = make_keys("stranger", 1)[0]


@pytest.fixture
def scribe():
    """Miner 0 has six entries, of which at least one awaits its spot check."""
    scribe = Scribe(budget=240)
    scribe.seal(scribe.write_many(0, 6))
    assert scribe.history.unanswered
    return scribe


def refusal(scribe, outline, task_state=None, **changes):
    """The header is made to fit, as the committee would make it."""
    outline = replace(outline, task_state=task_state or outline.task_state, **changes)
    header = replace(
        outline.header,
        task_state_hash=outline.task_state.hash,
        entries_root=compute_entries_root(outline.entries),
        entry_count=len(outline.entries),
    )
    return find_reason(check_outline, scribe.facts, replace(outline, header=header))


def change_member(task_state, index, **changes):
    members = list(task_state.members)
    members[index] = replace(members[index], **changes)
    return replace(task_state, members=tuple(members))


def list_reports(scribe):
    return [scribe.report(message_id) for message_id in scribe.history.awaited_audits]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({}, None),
        ({"session": ZERO_HASH}, Reason.WRONG_SESSION),
        ({"number": 2}, Reason.BAD_SLOT),
        ({"previous": ZERO_HASH}, Reason.BAD_SLOT),
        ({"entry_count": 0}, Reason.BAD_SLOT),
        ({"entries_root": ZERO_HASH}, Reason.BAD_SLOT),
        ({"task_state_hash": ZERO_HASH}, Reason.BAD_SLOT),
    ],
)
def test_the_header_follows_the_last_slot_and_covers_what_is_shown(scribe, changes, reason):
    outline = scribe.outline([scribe.write(0)])
    changed = replace(outline, header=replace(outline.header, **changes))
    assert find_reason(check_outline, scribe.facts, changed) is reason


def test_the_slot_before_must_be_sealed(scribe):
    outline = scribe.outline()
    unsealed = replace(outline.previous, seal=replace(outline.previous.seal, beacon=bytes(96)))
    assert refusal(scribe, outline, previous=unsealed) is Reason.FALSE_BEACON
    assert refusal(scribe, outline, previous=replace(outline.previous, entries=())) is Reason.BAD_SLOT
    assert refusal(scribe, outline, previous=None) is Reason.BAD_SLOT


def test_a_committees_authority_ends_at_its_hand_over(scribe):
    outline = scribe.outline()
    assert refusal(scribe, outline, replace(outline.task_state, committee=1)) is Reason.NOT_ASKED
    scribe.committees.append(scribe.committees[0])
    scribe.seal(events=[scribe.resolve("hand_over", scribe.supervisors[0].node)])
    outline = scribe.outline()
    assert refusal(scribe, outline) is None
    assert refusal(scribe, outline, header=replace(outline.header, committee=0)) is Reason.RETIRED_COMMITTEE
    assert refusal(scribe, outline, replace(outline.task_state, committee=0)) is Reason.RETIRED_COMMITTEE


def test_only_the_ledger_seats_miners_and_auditors(scribe):
    outline = scribe.outline()
    state, auditors = outline.task_state, outline.task_state.work_log.auditors
    for false in (
        replace(state, members=(*state.members, MinerRecord(STRANGER.node))),
        replace(state, members=(*state.members, MinerRecord(state.members[0].node))),
        replace(state, members=state.members[::-1]),
        state.with_work(auditors=(*auditors, AuditorRecord(STRANGER.node))),
        state.with_work(auditors=auditors[:1]),
    ):
        assert refusal(scribe, outline, false) is Reason.NOT_A_MEMBER
    assert refusal(scribe, outline, replace(state, work=0)) is Reason.BAD_SLOT
    scribe.recruit()


def test_a_removed_miner_stays_removed(scribe):
    entry = SlotEntry.of(scribe.write(1).signed)
    scribe.seal(events=[scribe.resolve("expel", scribe.miners[1].node)])
    outline = scribe.outline()
    assert refusal(scribe, outline, change_member(outline.task_state, 1, offence="")) is Reason.NOT_A_MEMBER
    assert refusal(scribe, outline, entries=(entry,)) is Reason.NOT_A_MEMBER


def test_an_iteration_is_entered_once_and_counted_once(scribe):
    outline = scribe.outline([scribe.write(0)])
    state, (entry,) = outline.task_state, outline.entries
    for entries in (scribe.slots[0].summary.entries[-1:], (entry, entry), (replace(entry, number=7),)):
        assert refusal(scribe, outline, entries=entries) is Reason.BROKEN_SEQUENCE
    assert refusal(scribe, outline, change_member(state, 0, recorded=8)) is Reason.BAD_SLOT
    assert refusal(scribe, outline, state.with_work(entries=(6, 0, 0))) is Reason.BAD_SLOT


def test_numbers_start_again_only_for_a_fold_or_after_a_removal(scribe):
    scribe.finish_run()
    outline = scribe.outline()
    fresh = outline.task_state.with_work(entries=())
    for run in (1, 2, ROLLBACK_STRIDE):
        assert refusal(scribe, outline, replace(fresh, run=run)) is Reason.WRONG_RUN
    rolled_back = replace(change_member(fresh, 1, offence="broken_rule"), run=ROLLBACK_STRIDE)
    assert refusal(scribe, outline, rolled_back) is None
    entry = SlotEntry.of(scribe.write(0).signed)
    with_entry = change_member(rolled_back, 0, recorded=7)
    assert refusal(scribe, outline, with_entry, entries=(entry,)) is Reason.WRONG_RUN


@pytest.mark.parametrize(("count", "reason"), [(68, None), (69, Reason.OVER_BUDGET)])
def test_the_budget_bounds_what_is_recorded(count, reason):
    scribe = Scribe(budget=10)
    junk = change_member(scribe.task_state, 0, recorded=count).with_work(entries=(count,))
    entries = tuple(SlotEntry(scribe.miners[0].node, it, hash_of("junk", it)) for it in range(count))
    assert (
        refusal(scribe, scribe.outline(), note_unchecked(scribe.task_state, junk, ()), entries=entries)
        is reason
    )


def test_only_a_stop_ends_a_history_long_before_its_work_is_done(scribe):
    scribe.finish_run()
    outline = scribe.outline()
    ended = replace(outline.task_state, ending="trained")
    assert refusal(scribe, outline, ended) is Reason.BAD_SLOT
    assert refusal(scribe, outline, ended.with_work(halt="stopped")) is None


def test_no_history_ends_on_an_unanswered_spot_check(scribe):
    outline = scribe.outline()
    assert refusal(scribe, outline, replace(outline.task_state, ending="diverged")) is Reason.BAD_SLOT


def test_work_is_unchecked_from_the_slot_of_the_oldest_unanswered_spot_check(scribe):
    assert scribe.task_state.work_log.unchecked == (6, 0, 0)
    scribe.seal([scribe.write(0), scribe.write(1)], list_reports(scribe))
    assert scribe.task_state.work_log.unchecked == (1, 1, 0)
    scribe.seal(scribe.write_many(0, 3), list_reports(scribe))
    scribe.seal([scribe.write(0)])
    assert (scribe.task_state.work_log.unchecked, scribe.task_state.checked) == ((4, 0, 0), 8)
    scribe.finish_run()
    assert scribe.task_state.checked == scribe.task_state.recorded == 12


def test_a_spot_check_cannot_be_dropped(scribe):
    outline = scribe.outline()
    hidden = note_unchecked(scribe.task_state, outline.task_state, ())
    assert refusal(scribe, outline, hidden) is Reason.BAD_SLOT
    scribe.seal()
    assert refusal(scribe, scribe.outline(), hidden, spot_checks=()) is Reason.BAD_SLOT


def test_only_its_own_auditors_pass_answers_a_spot_check(scribe):
    outline = scribe.outline(events=list_reports(scribe))
    first, *rest = outline.passes
    asked, other = sorted(scribe.auditors, key=lambda keys: keys.node != first.signer)[:2]
    for false, reason in (
        (first, None),
        (forge(first), Reason.BAD_SIGNATURE),
        (sign(other, NETWORK, first.body), Reason.BAD_SLOT),
        (sign(asked, NETWORK, replace(first.body, precursor=None)), Reason.NOT_ASKED),
    ):
        assert refusal(scribe, outline, passes=(false, *rest)) is reason


def test_an_acquittal_takes_two_thirds_of_the_panel_and_covers_only_its_own_tip(scribe):
    later = scribe.write(0)
    scribe.seal(events=[scribe.suspect(scribe.slots[0].body.messages[0])])
    scribe.seal(events=[scribe.find(0, None)])
    outline = scribe.outline(events=[scribe.find(1, None)])
    (acquittal,) = outline.acquittals
    first, second = acquittal.findings
    assert outline.task_state.checked == 6
    for changes, reason in (
        ({}, None),
        ({"findings": (first, first)}, Reason.TOO_FEW_VOTES),
        ({"findings": (first, forge(second))}, Reason.BAD_SIGNATURE),
        ({"findings": (first, sign(STRANGER, NETWORK, second.body))}, Reason.NOT_ASKED),
        ({"findings": (first, scribe.find(1, 3))}, Reason.NOT_ASKED),
        ({"tip": later.signed}, Reason.NOT_ASKED),
    ):
        assert refusal(scribe, outline, acquittals=(replace(acquittal, **changes),)) is reason


def test_what_a_convict_left_unanswered_stays_unpaid_in_the_next_run(scribe):
    scribe.convict(scribe.slots[0].body.messages[0])
    scribe.seal()
    assert scribe.task_state.run == ROLLBACK_STRIDE
    scribe.seal([scribe.write(1)])
    assert scribe.task_state.work_log.unchecked == (6, 1, 0)


def test_training_waits_once_much_work_has_gone_unchecked_for_long(monkeypatch):
    scribe = Scribe(replace(LOCAL, audit_timeout_ms=LOCAL.slot_interval_ms), budget=240)
    scribe.seal(scribe.write_many(0, 6))
    for _ in range(7):
        scribe.seal([scribe.write(0)])
    assert scribe.history.is_waiting_for_auditors()
    with pytest.raises(Invalid, match="too much work is unchecked"):
        scribe.outline([scribe.write(1)])
    with monkeypatch.context() as captured:
        captured.setattr(type(scribe.history), "is_waiting_for_auditors", lambda _: False)
        assert refusal(scribe, scribe.outline([scribe.write(1)])) is Reason.OVER_BUDGET
    scribe.finish_run()
    assert refusal(scribe, scribe.outline([scribe.write(1)])) is None
