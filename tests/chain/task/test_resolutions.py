import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.params import LOCAL
from chain.task.history.events import DoubleVote, SlotVote
from chain.task.history.resolutions import list_leaders
from tests.chain.task.scribe import NETWORK, PRECURSOR, make_keys


def test_a_resolution_takes_two_thirds_of_the_supervisors(scribe):
    node = scribe.miners[0].node
    two = scribe.resolve("offline", node, voters=2)
    repeated = replace(two.body, motions=two.body.motions * 2)
    assert scribe.refusal(two) is Reason.TOO_FEW_VOTES
    assert scribe.refusal(sign(scribe.supervisors[0], NETWORK, repeated)) is Reason.TOO_FEW_VOTES
    assert scribe.refusal(scribe.resolve("offline", node)) is None


def test_old_votes_cannot_put_a_node_offline_again(scribe):
    node = scribe.miners[0].node
    scribe.seal(events=[offline := scribe.resolve("offline", node)])
    scribe.seal(events=[scribe.resolve("online", node)])
    assert scribe.refusal(offline) is Reason.STALE_MOTION


@pytest.mark.parametrize(("role", "allowed"), [("miners", 12), ("supervisors", 24)])
def test_a_miner_may_miss_5_percent_and_a_supervisor_10(scribe, role, allowed):
    node = getattr(scribe, role)[2].node
    scribe.seal(events=[scribe.resolve("offline", node)])
    scribe.seal(scribe.write_many(0, allowed))
    assert not scribe.task_state.find_offence(node)
    scribe.seal([scribe.write(0)])
    assert scribe.task_state.find_offence(node) == "absence"
    assert scribe.refusal(scribe.resolve("online", node)) is Reason.NOT_A_MEMBER


def test_a_node_that_flaps_is_removed(scribe):
    node = scribe.miners[0].node
    for _ in range(LOCAL.max_absences):
        scribe.seal(events=[scribe.resolve("offline", node)])
        scribe.seal(events=[scribe.resolve("online", node)])
    assert node in scribe.task_state.list_miners()
    assert scribe.seal(events=[scribe.resolve("offline", node)]).task_state.find_offence(node) == "flapping"


def test_a_recruit_starts_after_the_steps_that_are_done(scribe):
    scribe.seal_epoch()
    scribe.seal(events=[scribe.resolve("online", make_keys("recruit", 1)[0].node)])
    assert 24 <= scribe.history.find_next_step(3) < 28


def test_leaders_rotate_by_epoch_and_a_deposed_one_comes_last(scribe):
    committee = scribe.committees[0]
    assert list_leaders(scribe.task_state, committee) == list(committee.members)
    scribe.seal_epoch()
    assert list_leaders(scribe.task_state, committee)[0] == committee.members[1]
    scribe.seal(events=[scribe.resolve("replace_leader", committee.members[1])])
    assert list_leaders(scribe.task_state, committee) == [committee.members[it] for it in (2, 3, 0, 1)]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"hash": PRECURSOR}, None),
        ({}, Reason.NO_CONFLICT),
        ({"hash": PRECURSOR, "view": 1}, Reason.NO_CONFLICT),
        ({"hash": PRECURSOR, "slot": 1}, Reason.NO_CONFLICT),
        ({"hash": PRECURSOR, "step": "commit"}, Reason.NO_CONFLICT),
    ],
)
def test_only_two_answers_to_one_question_are_a_double_vote(scribe, changes, reason):
    vote = SlotVote(scribe.session, 0, 0, "prepare", ZERO_HASH)
    votes = (sign(scribe.supervisors[1], NETWORK, it) for it in (vote, replace(vote, **changes)))
    assert scribe.refusal(sign(scribe.supervisors[0], NETWORK, DoubleVote(scribe.session, *votes))) is reason
