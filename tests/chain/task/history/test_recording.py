import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto import bls
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.task.history.recording import compose_slot, draft_slot
from chain.task.history.slots import SlotBody
from chain.task.spec.definition import StopRule
from tests.chain.task.scribe import GROUP_SECRET, NETWORK, Scribe, find_reason, forge


def test_an_event_needs_its_authors_signature(scribe):
    scribe.seal([message := scribe.write(0)])
    assert scribe.refusal(scribe.suspect(message)) is None
    assert scribe.refusal(forge(scribe.suspect(message))) is Reason.BAD_SIGNATURE


def test_an_event_of_another_session_is_refused(scribe):
    scribe.seal([message := scribe.write(0)])
    foreign = replace(scribe.suspect(message).body, session=ZERO_HASH)
    assert scribe.refusal(sign(scribe.supervisors[0], NETWORK, foreign)) is Reason.WRONG_SESSION


def test_an_ended_history_takes_no_event():
    scribe = Scribe(auditors=0, stop=StopRule(1))
    scribe.seal_epoch()
    scribe.seal()
    assert scribe.refusal(scribe.resolve("expel", scribe.miners[0].node)) is Reason.HISTORY_CLOSED


def test_a_leader_leaves_out_a_false_event_and_a_follower_refuses_the_slot_that_holds_one(scribe):
    true, false = (scribe.resolve("offline", scribe.miners[0].node, voters) for voters in (3, 2))
    assert compose_slot(scribe.history, scribe.committees, [], [false, true]).body.events == (true,)
    body = SlotBody((), (false, true))
    assert find_reason(draft_slot, scribe.history, scribe.committees, body) is Reason.BAD_SLOT


def test_a_slot_holds_a_bounded_number_of_events(scribe, monkeypatch):
    monkeypatch.setattr("chain.task.history.recording.MAX_SLOT_EVENTS", 2)
    events = tuple(scribe.resolve("offline", keys.node) for keys in scribe.miners)
    assert compose_slot(scribe.history, scribe.committees, [], events).body.events == events[:2]


FALSE_MESSAGES = {
    "another session": (lambda scribe: scribe.write(0, session=ZERO_HASH), Reason.WRONG_SESSION),
    "forged": (lambda scribe: replace(it := scribe.write(0), signed=forge(it.signed)), Reason.BAD_SIGNATURE),
    "another map": (lambda scribe: replace(scribe.write(0), carried_map=bytes(4)), Reason.BAD_MESSAGE_MAP),
    "a broken map": (lambda scribe: scribe.write(0, message_map=bytes(3)), Reason.BAD_MESSAGE_MAP),
}


@pytest.mark.parametrize(("write", "reason"), FALSE_MESSAGES.values(), ids=FALSE_MESSAGES)
def test_a_follower_checks_each_message_of_a_slot(scribe, write, reason):
    assert (
        find_reason(draft_slot, scribe.history, scribe.committees, SlotBody((write(scribe),), ())) is reason
    )


def test_a_slot_is_tied_to_its_session_its_committee_its_entries_and_its_body(scribe):
    slot = scribe.seal(scribe.write_many(0, 2))
    header = replace(slot.header, committee=1)
    seal = replace(slot.summary.seal, header=header, beacon=bls.sign(GROUP_SECRET, header.hash))
    assert find_reason(slot.check, scribe.session, scribe.committees) is None
    assert find_reason(slot.check, ZERO_HASH, scribe.committees) is Reason.WRONG_SESSION
    for changes, reason in [
        ({"summary": replace(slot.summary, seal=seal)}, Reason.FALSE_BEACON),
        ({"summary": replace(slot.summary, entries=slot.summary.entries[:1])}, Reason.BAD_SLOT),
        ({"body": SlotBody((), ())}, Reason.BAD_SLOT),
    ]:
        assert find_reason(replace(slot, **changes).check, scribe.session, scribe.committees) is reason
