import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto import bls
from chain.errors import Reason
from chain.params import LOCAL
from chain.task.history.history import LOSS_WINDOW, History
from chain.task.history.messages import MessageSpan
from chain.task.history.recording import follow_slot
from chain.task.spec.definition import KFold, StopRule
from tests.chain.task.scribe import GROUP_SECRET, NETWORK, Scribe, alter, find_reason, make_keys, span_of


def test_a_message_is_recorded_only_after_those_that_it_names(scribe):
    peer = scribe.write_many(0, 2)
    message = scribe.write(1, applied=(span_of(0, peer),))
    assert find_reason(scribe.seal, [message, *peer]) is Reason.UNKNOWN_MESSAGE
    assert find_reason(scribe.seal, peer[::-1]) is Reason.UNKNOWN_MESSAGE
    scribe.seal([*peer, message])
    assert [member.recorded for member in scribe.task_state.members] == [2, 1, 0]
    assert find_reason(scribe.seal, [message]) is Reason.DUPLICATE


@pytest.mark.parametrize(
    "changes",
    [
        {"step": 23},
        {"batch_hash": ZERO_HASH},
        {"roster": 1},
        {"validation": 1.0},
        {"applied": (MessageSpan(0, 0, 1, ZERO_HASH),)},
        {"applied": (MessageSpan(1, 0, 1, ZERO_HASH),)},
        {"applied": (MessageSpan(9, 0, 1, ZERO_HASH),)},
    ],
)
def test_a_message_that_breaks_a_rule_removes_its_author(scribe, changes):
    scribe.seal([scribe.write(0)])
    slot = scribe.seal([scribe.write(0, **changes)])
    assert (scribe.task_state.members[0].offence, scribe.task_state.members[0].kept) == ("broken_rule", 1)
    assert scribe.task_state.rosters[-1].members == (1, 2)
    assert not slot.summary.entries


@pytest.mark.parametrize("how", ["twice", "skipping", "undoing"])
def test_peers_messages_are_applied_once_each_and_in_order(scribe, how):
    peer = scribe.write_many(0, 3)
    scribe.seal([*peer, scribe.write(1, applied=(span_of(0, peer[:1]),))])
    span = span_of(0, peer[2:] if how == "skipping" else peer[:1], is_undone=how == "undoing")
    scribe.seal([scribe.write(1, applied=(span,))])
    assert scribe.task_state.members[1].offence == "broken_rule"


def test_whoever_applied_either_twin_of_an_equivocator_stays_in_good_standing(scribe):
    twins = [scribe.write(0), scribe.write(0, loss=2.0)]
    scribe.seal([*twins, *(scribe.write(it + 1, applied=(span_of(0, [twins[it]]),)) for it in (0, 1))])
    scribe.seal([scribe.write(it + 1, applied=(span_of(0, [twins[it]], is_undone=True),)) for it in (0, 1)])
    assert [(it.offence, it.kept) for it in scribe.task_state.members] == [
        ("equivocation", 0),
        ("", None),
        ("", None),
    ]


def test_a_follower_reaches_the_same_history_and_refuses_any_other(scribe):
    start = Scribe().history
    slot = scribe.seal(scribe.write_many(0, 2))
    assert follow_slot(Scribe().history, scribe.committees, slot).task_state == scribe.task_state

    def follow(**changes):
        forged = replace(slot, summary=replace(slot.summary, seal=replace(slot.summary.seal, **changes)))
        follow_slot(start, scribe.committees, forged)

    task_state = replace(slot.task_state, horizon=1)
    header = replace(slot.header, task_state_hash=task_state.hash)
    assert find_reason(lambda: follow(task_state=task_state)) is Reason.BAD_SLOT
    assert find_reason(lambda: follow(task_state=task_state, header=header)) is Reason.FALSE_BEACON
    # Not even the whole committee can sign a roll that the rules do not give.
    beacon = bls.sign(GROUP_SECRET, header.hash)
    assert find_reason(lambda: follow(task_state=task_state, header=header, beacon=beacon)) is Reason.BAD_SLOT


def test_a_run_is_ready_to_end_when_its_last_slot_draws_no_audit():
    scribe = Scribe(auditors=0, stop=StopRule(1))
    scribe.seal_epoch()
    assert scribe.history.is_run_settled()
    assert scribe.seal().task_state.ending == "trained"
    assert find_reason(scribe.seal) is Reason.HISTORY_CLOSED


def test_a_run_does_not_end_while_audits_are_awaited():
    scribe = Scribe(stop=StopRule(1))
    scribe.seal_epoch()
    assert not scribe.seal().task_state.ending


def test_a_history_does_not_end_with_nobody_left():
    scribe = Scribe(auditors=0, stop=StopRule(1))
    scribe.seal_epoch()
    scribe.seal(events=[scribe.resolve("expel", keys.node) for keys in scribe.miners])
    assert not scribe.task_state.ending


def test_early_stopping_keeps_the_best_epoch():
    scribe = Scribe(auditors=0, stop=StopRule(10, patience=2))
    for score in (0.5, 0.7, 0.6, 0.7):
        assert not scribe.history.is_run_over()
        scribe.seal_epoch([score] * 3)
    assert (scribe.seal().task_state.ending, scribe.task_state.best.epochs) == ("trained", 2)


def test_one_liar_cannot_claim_the_target_for_all():
    scribe = Scribe(auditors=0, stop=StopRule(10, target=0.9))
    scribe.seal_epoch([0.5, 1.0, 0.6])
    assert not scribe.history.is_run_over()
    scribe.seal_epoch([0.9, 0.0, 0.95])
    assert scribe.seal().task_state.ending == "trained"


def test_each_fold_starts_afresh_and_refuses_the_last_ones_messages():
    scribe = Scribe(auditors=0, stop=StopRule(1), validation=KFold(3))
    late = scribe.write(0, loss=3.0)
    scribe.seal_epoch()
    task_state = scribe.seal().task_state
    assert (task_state.run, task_state.epochs_done, len(task_state.finished_runs)) == (1, 0, 1)
    assert find_reason(scribe.seal, [late]) is Reason.WRONG_RUN


def test_a_message_needs_a_member_for_its_author_and_its_place_in_a_sequence(scribe):
    first, second = scribe.write_many(0, 2)
    scribe.seal([first])
    assert find_reason(scribe.seal, [alter(first, make_keys("stranger", 1)[0])]) is Reason.NOT_A_MEMBER
    assert find_reason(scribe.seal, [alter(second, scribe.miners[0], number=2)]) is Reason.BROKEN_SEQUENCE
    assert find_reason(scribe.seal, [alter(second, scribe.miners[1])]) is Reason.BROKEN_SEQUENCE


def test_an_ended_history_takes_no_message():
    scribe = Scribe(auditors=0, stop=StopRule(1))
    late = scribe.write(0, loss=3.0)
    scribe.seal_epoch()
    scribe.seal()
    assert find_reason(scribe.history.add_message, late.signed) is Reason.HISTORY_CLOSED


def test_a_refused_slot_leaves_no_trace(scribe):
    first, second = scribe.write_many(0, 2)
    assert find_reason(scribe.seal, [first, first]) is Reason.DUPLICATE
    assert len(scribe.seal([first, second]).summary.entries) == 2


def test_a_removed_miners_messages_are_kept_but_do_not_count(scribe):
    first, second = scribe.write_many(0, 2)
    scribe.seal([first], [scribe.resolve("expel", scribe.miners[0].node)])
    assert not scribe.seal([second]).summary.entries
    assert second.signed.id in scribe.history.known
    assert (scribe.task_state.members[0].recorded, scribe.task_state.members[0].kept) == (1, 1)


def test_a_second_conviction_never_puts_messages_back(scribe):
    scribe.seal(messages := scribe.write_many(0, 4))
    scribe.seal([alter(messages[1], scribe.miners[0], loss=2.0)])
    scribe.history.remove_member(0, "false_iteration", kept=3)
    assert (scribe.task_state.members[0].kept, len(scribe.task_state.rosters)) == (1, 2)
    scribe.history.remove_member(0, "false_iteration", kept=0)
    assert scribe.task_state.members[0].kept == 0


def test_a_miner_may_not_go_on_after_it_has_diverged(scribe):
    scribe.seal([diverged := scribe.write(0, divergence="overflow"), scribe.write(0, after=diverged)])
    assert (scribe.task_state.members[0].offence, scribe.task_state.members[0].kept) == ("broken_rule", 1)


def test_a_miner_may_not_apply_its_own_messages_or_those_of_no_member(scribe):
    scribe.seal(own := [scribe.write(0), scribe.write(1)])
    scribe.seal(
        [scribe.write(0, applied=(span_of(0, own[:1]),)), scribe.write(1, applied=(span_of(3, own[:1]),))]
    )
    assert [member.offence for member in scribe.task_state.members] == ["broken_rule", "broken_rule", ""]


@pytest.mark.parametrize(("undone_from", "offence"), [(0, "broken_rule"), (1, "")])
def test_only_what_a_conviction_took_out_may_be_undone(scribe, undone_from, offence):
    peer = scribe.write_many(0, 3)
    scribe.seal([*peer, scribe.write(1, applied=(span_of(0, peer),))])
    scribe.convict(peer[1])
    scribe.seal([scribe.write(1, applied=(span_of(0, peer[undone_from:], is_undone=True),))])
    assert scribe.task_state.members[1].offence == offence


@pytest.mark.parametrize(
    ("is_first", "count", "offence"), [(False, 2, ""), (False, 3, "broken_rule"), (True, 3, "")]
)
def test_only_a_first_iteration_may_apply_more_than_the_limit(scribe, monkeypatch, is_first, count, offence):
    monkeypatch.setattr("chain.task.history.history.MAX_APPLIED", 2)
    peer = scribe.write_many(0, count)
    scribe.seal(peer if is_first else [*peer, scribe.write(1)])
    scribe.seal([scribe.write(1, applied=(span_of(0, peer[:1]), span_of(0, peer[1:])))])
    assert scribe.task_state.members[1].offence == offence


def test_the_first_loss_is_the_mean_of_a_window_and_the_recent_loss_moves_on():
    scribe = Scribe(auditors=0)
    scribe.seal(scribe.write_many(0, LOSS_WINDOW - 1, loss=1.0))
    assert (scribe.task_state.members[0].first_loss, scribe.task_state.members[0].recent_loss) == (None, 1.0)
    scribe.seal([scribe.write(0, loss=1.0 + LOSS_WINDOW)])
    scribe.seal([scribe.write(0, loss=2.0 + LOSS_WINDOW)])
    assert (scribe.task_state.members[0].first_loss, scribe.task_state.members[0].recent_loss) == (2.0, 3.0)


def test_slots_are_numbered_from_zero_and_chained(scribe):
    first, second = scribe.seal(scribe.write_many(0, 2)).header, scribe.seal().header
    assert (first.number, first.previous, first.entry_count) == (0, ZERO_HASH, 2)
    assert (second.number, second.previous, second.entry_count) == (1, first.hash, 0)


def test_a_run_can_be_followed_from_the_slot_that_opened_it():
    scribe = Scribe(auditors=0, stop=StopRule(1), validation=KFold(3))
    scribe.seal_epoch()
    start = scribe.seal().summary.seal
    late_comer = History(NETWORK, LOCAL, scribe.assignment, scribe.history.manifest, start)
    slot = scribe.seal([scribe.write(0)])
    assert len(slot.summary.entries) == 1
    assert follow_slot(late_comer, scribe.committees, slot).task_state == scribe.task_state
