"""What supervisors decide by vote, and what absence costs."""

from collections.abc import Sequence

from msgspec.structs import replace

from chain.crypto.threshold import compute_threshold
from chain.errors import Reason, require
from chain.task.assignment import Committee
from chain.task.events import DoubleVote, Resolution
from chain.task.history import History
from chain.task.roll import Member, Offence, Roll, Roster
from chain.task.schedule import count_planned_iterations

MOTION_LIFE_SLOTS = 16


def list_leaders(roll: Roll, committee: Committee) -> list[bytes]:
    """The leader of each view in turn. The first is rank `epoch mod n`, passing over any who failed."""
    members, first = committee.members, roll.epochs_done % len(committee.members)

    def demerit(node: bytes) -> tuple[bool, int]:
        presence = roll.find_presence(node)
        is_gone = presence.is_offline or bool(presence.offence)
        return is_gone, roll.deposed.index(node) if node in roll.deposed else -1

    return sorted([*members[first:], *members[:first]], key=demerit)


def process_resolution(history: History, committees: Sequence[Committee], resolution: Resolution) -> None:
    committee = committees[history.committee]
    _check_motions(history, committee, resolution)
    motion = resolution.motions[0].body
    node, roll = motion.node, history.roll
    if motion.business == "replace_leader":
        require(node in committee.members and roll.deposed[-1:] != (node,), Reason.DUPLICATE)
        history.roll = replace(roll, deposed=(*(other for other in roll.deposed if other != node), node))
        return
    require(not history.assignment.is_standing, Reason.NOT_ASKED, "genesis fixes the standing task's members")
    if motion.business == "hand_over":
        require(roll.committee + 1 < len(committees), Reason.NOT_ASKED, "there is no later committee")
        history.roll = replace(roll, committee=roll.committee + 1, deposed=())
        return
    require(not roll.find_offence(node), Reason.NOT_A_MEMBER)
    if motion.business == "online":
        _set_online(history, committee, node)
        return
    require(node in roll.indices or node in committee.members, Reason.NOT_A_MEMBER)
    if motion.business == "offline":
        _set_offline(history, node)
    else:
        _remove(history, node, "broken_rule")


def _check_motions(history: History, committee: Committee, resolution: Resolution) -> None:
    first = resolution.motions[0].body
    oldest = max(history.next_number - MOTION_LIFE_SLOTS, history.roll.find_presence(first.node).settled_slot)
    for motion in resolution.motions:
        body = motion.body
        is_same = (body.session, body.business, body.node) == (resolution.session, first.business, first.node)
        require(is_same and motion.signer in committee.members, Reason.NOT_A_MEMBER)
        require(oldest <= body.slot <= history.next_number, Reason.STALE_MOTION)
        motion.check(history.network)
    voters = {motion.signer for motion in resolution.motions}
    require(len(voters) >= compute_threshold(len(committee.members)), Reason.TOO_FEW_VOTES)


def _set_offline(history: History, node: bytes) -> None:
    presence = history.roll.find_presence(node)
    require(not presence.is_offline, Reason.DUPLICATE)
    absences = presence.absences + 1
    history.roll = history.roll.with_presence(
        replace(presence, is_offline=True, absences=absences, settled_slot=history.next_number + 1)
    )
    if absences > history.params.max_absences:
        _remove(history, node, "flapping")
    elif node in history.roll.indices:
        history.leave_roster(history.roll.indices[node])


def _set_online(history: History, committee: Committee, node: bytes) -> None:
    """A node returns, or a recruit is admitted as a miner."""
    roll, presence = history.roll, history.roll.find_presence(node)
    is_recruit = node not in roll.indices and node not in committee.members
    require(presence.is_offline or is_recruit, Reason.DUPLICATE)
    roll = roll.with_presence(replace(presence, is_offline=False, settled_slot=history.next_number + 1))
    if is_recruit:
        roll = replace(roll, members=(*roll.members, Member(node)))
    if node in roll.indices:
        index = roll.indices[node]
        heads = [track.head.body.step + 1 for track in history.tracks.values() if track.head]
        roster = Roster((*roll.rosters[-1].members, index), index, max(heads, default=0))
        roll = replace(roll, rosters=(*roll.rosters, roster))
    history.roll = roll


def _remove(history: History, node: bytes, offence: Offence) -> None:
    presence = history.roll.find_presence(node)
    history.roll = history.roll.with_presence(replace(presence, offence=offence))
    if node in history.roll.indices:
        index = history.roll.indices[node]
        history.remove_member(index, offence, kept=history.find_track(index).count)


def process_double_vote(history: History, committees: Sequence[Committee], proof: DoubleVote) -> None:
    first, second = proof.first, proof.second
    require(first.signer == second.signer and first.body.session == proof.session, Reason.NO_CONFLICT)
    is_same_question = first.body == replace(second.body, hash=first.body.hash)
    require(is_same_question and first.body.hash != second.body.hash, Reason.NO_CONFLICT)
    require(first.signer in committees[history.committee].members, Reason.NOT_A_MEMBER)
    require(not history.roll.find_offence(first.signer), Reason.DUPLICATE)
    first.check(history.network)
    second.check(history.network)
    _remove(history, first.signer, "equivocation")


def count_missed(history: History) -> None:
    """The paper's rules: a miner may miss 5% of a task's iterations, and a supervisor 10%."""
    params = history.params
    for presence in history.roll.presences:
        if presence.is_offline and not history.roll.find_offence(presence.node):
            missed = presence.missed + len(history.entries)
            history.roll = history.roll.with_presence(replace(presence, missed=missed))
            is_miner = presence.node in history.roll.indices
            percent = params.miner_absence_percent if is_miner else params.supervisor_absence_percent
            if 100 * missed > percent * count_planned_iterations(history.assignment):
                _remove(history, presence.node, "absence")
