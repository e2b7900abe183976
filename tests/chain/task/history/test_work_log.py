"""A task with a budget: where it stops, what it counts, and who audits it."""

from msgspec.structs import replace

from chain.crypto.signed import sign
from chain.errors import Reason
from chain.task.history.events import BallotStub, Finding, StopRequest
from chain.task.history.spot_checks import find_replayer
from chain.task.spec.definition import FullAssurance, KFold, StopRule
from tests.chain.task.scribe import NETWORK, PRECURSOR, Scribe


def settle(scribe):
    """A run ends no sooner than the slot after the one that halted it."""
    run = scribe.task_state.run
    scribe.finish_run()
    if not scribe.task_state.ending and scribe.task_state.run == run:
        scribe.seal()


def stop(scribe, keys=None):
    return sign(keys or scribe.client, NETWORK, StopRequest(scribe.session))


def stub(scribe, supervisor, first_ms, last_ms, slot=None):
    number = scribe.history.next_number if slot is None else slot
    return sign(
        scribe.supervisors[supervisor], NETWORK, BallotStub(scribe.session, number, first_ms, last_ms)
    )


def test_training_ends_when_the_budget_is_spent():
    scribe = Scribe(budget=6)
    scribe.seal([message for miner in range(3) for message in scribe.write_many(miner, 2)])
    assert scribe.task_state.work_log.halt == "fee_used_up"
    settle(scribe)
    assert (scribe.task_state.ending, scribe.task_state.checked) == ("trained", 6)


def test_a_step_past_the_budget_breaks_the_rules():
    scribe = Scribe(budget=6)
    scribe.seal(scribe.write_many(0, 3))
    assert (scribe.task_state.members[0].offence, scribe.task_state.recorded) == ("broken_rule", 2)


def test_folds_share_one_budget():
    scribe = Scribe(budget=30, validation=KFold(2), stop=StopRule(1))
    steps = scribe.history.schedule.epoch_steps
    while not scribe.history.is_run_over():
        scribe.seal([scribe.write(min(range(3), key=scribe.history.find_next_step))])
    settle(scribe)
    assert (scribe.task_state.run, scribe.task_state.work_log.step_limit) == (1, 30 - steps)


def test_only_the_client_stops_a_task_and_only_once():
    scribe = Scribe(budget=240)
    assert scribe.refusal(stop(scribe, scribe.supervisors[0])) is Reason.NOT_THE_CLIENT
    scribe.seal([scribe.write(0)], [stop(scribe)])
    assert scribe.refusal(stop(scribe)) is Reason.DUPLICATE
    settle(scribe)
    assert (scribe.task_state.ending, scribe.task_state.work_log.halt) == ("trained", "stopped")


def test_a_client_cannot_stop_work_that_is_done():
    scribe = Scribe(budget=240, stop=StopRule(1))
    scribe.seal_epoch()
    assert scribe.refusal(stop(scribe)) is Reason.DUPLICATE


def test_ballots_are_counted_and_their_median_sets_the_clock():
    scribe = Scribe(budget=240)
    scribe.seal(
        [scribe.write(0)], [stub(scribe, 0, 1, 9_999), stub(scribe, 1, 100, 200), stub(scribe, 2, 110, 210)]
    )
    scribe.seal([scribe.write(0)], [stub(scribe, 0, 150, 160)])
    log, nodes = scribe.task_state.work_log, [keys.node for keys in scribe.supervisors]
    assert (log.first_ms, log.last_ms, log.balloted_slots) == (100, 210, 2)
    assert dict(log.ballots) == {nodes[0]: 2, nodes[1]: 1, nodes[2]: 1}


def test_a_ballot_counts_once_and_only_in_its_own_slot_with_entries():
    scribe = Scribe(budget=240)
    assert scribe.refusal(stub(scribe, 0, 1, 2)) is Reason.NOT_ASKED
    strangers = sign(scribe.miners[0], NETWORK, stub(scribe, 0, 1, 2).body)
    stubs = [stub(scribe, 0, 1, 2), stub(scribe, 0, 3, 4), stub(scribe, 1, 1, 2, slot=1), strangers]
    log = scribe.outline([scribe.write(0)], stubs).task_state.work_log
    assert log.ballots == ((scribe.supervisors[0].node, 1),)


def test_an_inquiry_waits_for_those_who_replace_dropped_auditors():
    scribe, spare = Scribe(budget=240), Scribe().spare_auditors[0].node
    message = scribe.write(0)
    scribe.seal([message], [scribe.suspect(message)])
    scribe.seal(events=[scribe.find(2, None)])
    scribe.seal(events=[scribe.resolve("drop_auditor", keys.node) for keys in scribe.auditors[:2]])
    assert scribe.task_state.inquiries
    # One who was only away may still answer.
    assert scribe.outline(events=[scribe.find(0, None)]).task_state.inquiries == ()
    assert scribe.refusal(scribe.resolve("add_auditor", scribe.auditors[0].node)) is Reason.DUPLICATE
    scribe.seal(events=[scribe.resolve("add_auditor", spare), scribe.find(3, None)])
    assert scribe.task_state.members[0].proven == 1
    assert [auditor.replays for auditor in scribe.task_state.work_log.auditors] == [0, 0, 1, 1]


def test_dropping_auditors_does_not_send_all_spot_checks_to_the_last_one():
    scribe = Scribe(replace(Scribe().history.params, audit_one_in=1), budget=240)
    scribe.seal(scribe.write_many(0, 20), [scribe.resolve("drop_auditor", scribe.auditors[0].node)])
    assert set(scribe.history.awaited_audits.values()) == {keys.node for keys in scribe.auditors[1:]}
    scribe.finish_run()
    scribe.seal(scribe.write_many(0, 20), [scribe.resolve("drop_auditor", scribe.auditors[1].node)])
    assert set(scribe.history.awaited_audits.values()) == {keys.node for keys in scribe.auditors}


def replay(scribe, miner, first_false=None, by=None):
    auditor = find_replayer(scribe.assignment, scribe.task_state, miner if by is None else by)
    tip, precursor = scribe.history.find_track(miner).head.id, PRECURSOR if first_false is None else None
    keys = next(keys for keys in scribe.auditors if keys.node == auditor)
    return sign(keys, NETWORK, Finding(scribe.session, tip, first_false, precursor))


def test_with_full_assurance_a_history_ends_only_once_all_is_replayed():
    scribe = Scribe(budget=240, stop=StopRule(1), safeguards=FullAssurance("replicas"))
    scribe.seal_epoch()
    scribe.finish_run()
    assert scribe.refusal(replay(scribe, 0, by=1)) is Reason.NOT_ASKED
    scribe.seal(events=[replay(scribe, 0), replay(scribe, 1)])
    assert scribe.refusal(replay(scribe, 0)) is Reason.DUPLICATE
    assert not scribe.task_state.ending
    scribe.seal(events=[replay(scribe, 2)])
    assert (scribe.task_state.ending, scribe.task_state.work_log.replayed) == ("trained", (8, 8, 8))


def test_one_failed_replay_only_opens_an_inquiry():
    scribe = Scribe(budget=240, safeguards=FullAssurance("replicas"))
    scribe.seal(scribe.write_many(0, 2))
    scribe.seal(events=[replay(scribe, 0, first_false=1)])
    assert [it.cause for it in scribe.task_state.inquiries] == ["failed_audit"]
    assert not scribe.task_state.members[0].offence
