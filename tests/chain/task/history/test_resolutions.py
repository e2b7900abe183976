import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.params import LOCAL
from chain.task.history.events import DoubleVote, SlotVote
from chain.task.history.resolutions import MOTION_LIFE_SLOTS, list_leaders
from chain.task.history.task_state import Roster
from tests.chain.task.scribe import NETWORK, PRECURSOR, Scribe, forge, make_keys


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


def with_last_motion(scribe, change):
    """A resolution with just enough votes, of which the last is changed."""
    body = scribe.resolve("offline", scribe.miners[0].node).body
    motions = (*body.motions[:-1], change(body.motions[-1]))
    return sign(scribe.supervisors[0], NETWORK, replace(body, motions=motions))


def test_every_motion_needs_its_supervisors_signature(scribe):
    assert scribe.refusal(with_last_motion(scribe, forge)) is Reason.BAD_SIGNATURE
    by_a_miner = with_last_motion(scribe, lambda motion: sign(scribe.miners[1], NETWORK, motion.body))
    assert scribe.refusal(by_a_miner) is Reason.NOT_A_MEMBER


@pytest.mark.parametrize(
    "changes", [{"session": ZERO_HASH}, {"kind": "expel"}, {"node": make_keys("miner", 3)[1].node}]
)
def test_all_motions_of_a_resolution_must_be_the_same(scribe, changes):
    def change(motion):
        return sign(scribe.supervisors[2], NETWORK, replace(motion.body, **changes))

    assert scribe.refusal(with_last_motion(scribe, change)) is Reason.NOT_A_MEMBER


def test_a_motion_counts_from_its_slot_until_it_goes_stale(scribe):
    node = scribe.miners[0].node
    for _ in range(MOTION_LIFE_SLOTS + 1):
        scribe.seal()
    slots = 0, 1, MOTION_LIFE_SLOTS + 1, MOTION_LIFE_SLOTS + 2
    reasons = [scribe.refusal(scribe.resolve("offline", node, slot=slot)) for slot in slots]
    assert reasons == [Reason.STALE_MOTION, None, None, Reason.STALE_MOTION]


def test_a_node_changes_its_status_only_by_votes_cast_after_the_last_change(scribe):
    node = scribe.miners[0].node
    assert scribe.refusal(scribe.resolve("online", node)) is Reason.DUPLICATE
    for slot, (kind, opposite) in enumerate([("offline", "online"), ("online", "offline")]):
        scribe.seal(events=[scribe.resolve(kind, node)])
        assert (node in scribe.task_state.list_miners()) == (kind == "online")
        assert scribe.refusal(scribe.resolve(kind, node)) is Reason.DUPLICATE
        assert scribe.refusal(scribe.resolve(opposite, node, slot=slot)) is Reason.STALE_MOTION


def test_a_supervisor_who_returns_does_not_become_a_miner(scribe):
    node = scribe.supervisors[3].node
    assert scribe.refusal(scribe.resolve("online", node)) is Reason.DUPLICATE
    scribe.seal(events=[scribe.resolve("offline", node)])
    scribe.seal(events=[scribe.resolve("online", node)])
    assert (len(scribe.task_state.members), len(scribe.task_state.rosters)) == (3, 1)


def test_an_entrant_starts_just_after_the_furthest_step(scribe):
    scribe.seal(events=[scribe.resolve("offline", scribe.miners[0].node)])
    scribe.seal(events=[scribe.resolve("online", scribe.miners[0].node)])
    assert scribe.task_state.rosters[-1] == Roster((1, 2, 0), 0, 0)
    scribe.seal([scribe.write(1), *(furthest := scribe.write_many(2, 3))])
    scribe.recruit()
    assert scribe.task_state.rosters[-1] == Roster((1, 2, 0, 3), 3, furthest[-1].signed.body.step + 1)


@pytest.mark.parametrize("kind", ["offline", "expel"])
def test_a_stranger_cannot_be_voted_out(scribe, kind):
    assert scribe.refusal(scribe.resolve(kind, scribe.auditors[0].node)) is Reason.NOT_A_MEMBER


def test_iterations_count_as_missed_only_while_a_node_is_offline_and_in_good_standing(scribe):
    returned, expelled = scribe.miners[1].node, scribe.miners[2].node
    scribe.seal(events=[scribe.resolve("offline", node) for node in (returned, expelled)])
    scribe.seal([scribe.write(0)], [scribe.resolve("online", returned), scribe.resolve("expel", expelled)])
    scribe.seal(scribe.write_many(0, 13))
    assert [record.missed for record in scribe.task_state.liveness_records] == [1, 1]
    assert [scribe.task_state.find_offence(node) for node in (returned, expelled)] == ["", "broken_rule"]


def test_only_a_supervisor_is_deposed_and_not_twice_in_a_row(scribe):
    first, second, third, fourth = scribe.committees[0].members
    assert scribe.refusal(scribe.resolve("replace_leader", scribe.miners[0].node)) is Reason.DUPLICATE
    scribe.seal(events=[scribe.resolve("replace_leader", node) for node in (second, first)])
    assert scribe.refusal(scribe.resolve("replace_leader", first)) is Reason.DUPLICATE
    assert scribe.seal(events=[scribe.resolve("replace_leader", second)]).task_state.deposed == (
        first,
        second,
    )
    assert list_leaders(scribe.task_state, scribe.committees[0]) == [third, fourth, first, second]


@pytest.mark.parametrize("kind", ["offline", "expel"])
def test_a_supervisor_who_is_gone_leads_last(scribe, kind):
    first, second, third, fourth = scribe.committees[0].members
    scribe.seal(events=[scribe.resolve(kind, first), scribe.resolve("replace_leader", second)])
    assert list_leaders(scribe.task_state, scribe.committees[0]) == [third, fourth, second, first]


def test_a_committee_hands_over_only_to_one_that_the_chain_has_seated(scribe):
    node = scribe.supervisors[0].node
    assert scribe.refusal(scribe.resolve("hand_over", node)) is Reason.NOT_ASKED
    scribe.committees.append(replace(scribe.committees[0], members=scribe.committees[0].members[1:]))
    slot = scribe.seal(events=[scribe.resolve("replace_leader", node), scribe.resolve("hand_over", node)])
    assert (slot.header.committee, slot.task_state.committee, slot.task_state.deposed) == (0, 1, ())
    assert scribe.refusal(scribe.resolve("offline", scribe.miners[0].node)) is Reason.NOT_A_MEMBER
    assert scribe.seal().header.committee == 1


def test_votes_change_the_standing_tasks_leader_but_not_its_members():
    scribe = Scribe(is_standing=True)
    assert scribe.refusal(scribe.resolve("expel", scribe.miners[0].node)) is Reason.NOT_ASKED
    assert scribe.refusal(scribe.resolve("replace_leader", scribe.supervisors[0].node)) is None


def vote_twice(scribe, voter, session=None):
    votes = (
        SlotVote(session or scribe.session, 0, 0, "prepare", answer) for answer in (ZERO_HASH, PRECURSOR)
    )
    return DoubleVote(scribe.session, *(sign(voter, NETWORK, vote) for vote in votes))


@pytest.mark.parametrize("which", ["first", "second"])
def test_a_forged_vote_convicts_nobody(scribe, which):
    proof = vote_twice(scribe, scribe.supervisors[1])
    framed = replace(proof, **{which: forge(getattr(proof, which))})
    assert scribe.refusal(sign(scribe.supervisors[0], NETWORK, framed)) is Reason.BAD_SIGNATURE


def test_a_double_vote_is_one_supervisors_in_this_session_and_convicts_once(scribe):
    accuser, voter, other, _ = scribe.supervisors
    proof = vote_twice(scribe, voter)
    for false_proof, reason in [
        (replace(proof, second=vote_twice(scribe, other).second), Reason.NO_CONFLICT),
        (vote_twice(scribe, voter, session=ZERO_HASH), Reason.NO_CONFLICT),
        (vote_twice(scribe, scribe.miners[0]), Reason.NOT_A_MEMBER),
    ]:
        assert scribe.refusal(sign(accuser, NETWORK, false_proof)) is reason
    scribe.seal(events=[event := sign(accuser, NETWORK, proof)])
    assert scribe.task_state.find_offence(voter.node) == "equivocation"
    assert scribe.refusal(event) is Reason.DUPLICATE
