"""What supervisors decide by vote, and what absence costs, after the paper's "Crash-recovery model"."""

from collections.abc import Sequence

from msgspec.structs import replace

from chain.crypto.threshold import compute_threshold
from chain.errors import Invalid, Reason, require
from chain.task.history.events import DoubleVote, Resolution
from chain.task.history.history import History
from chain.task.history.task_state import MinerRecord, Offence, Roster, TaskState
from chain.task.history.work_log import MAX_AUDITORS, AuditorRecord
from chain.task.spec.assignment import Committee
from chain.task.spec.schedule import count_paid_iterations

MOTION_LIFE_SLOTS = 16


def list_leaders(task_state: TaskState, committee: Committee) -> list[bytes]:
    """The supervisors in the order in which they lead a slot's views.

    The order starts at rank `epoch mod n`, so that the lead rotates. Those who are gone or were replaced as
    leader come last, or every slot would wait for them again.
    """
    members, first = committee.members, task_state.epochs_done % len(committee.members)

    def demerit(node: bytes) -> tuple[bool, int]:
        liveness_record = task_state.find_liveness_record(node)
        is_gone = liveness_record.is_offline or bool(liveness_record.offence)
        return is_gone, task_state.deposed.index(node) if node in task_state.deposed else -1

    return sorted([*members[first:], *members[:first]], key=demerit)


def process_resolution(history: History, committees: Sequence[Committee], resolution: Resolution) -> None:
    committee = committees[history.committee]
    _check_motions(history, committee, resolution)
    motion = resolution.motions[0].body
    node, task_state = motion.node, history.task_state
    if motion.kind == "replace_leader":
        require(node in committee.members and task_state.deposed[-1:] != (node,), Reason.DUPLICATE)
        history.task_state = replace(
            task_state, deposed=(*(other for other in task_state.deposed if other != node), node)
        )
        return
    require(not history.assignment.is_standing, Reason.NOT_ASKED, "a term keeps its members")
    if motion.kind == "hand_over":
        require(task_state.committee + 1 < len(committees), Reason.NOT_ASKED, "there is no later committee")
        history.task_state = replace(task_state, committee=task_state.committee + 1, deposed=())
        return
    if motion.kind in ("drop_auditor", "add_auditor"):
        _change_auditors(history, node, is_dropped=motion.kind == "drop_auditor")
        return
    require(not task_state.find_offence(node), Reason.NOT_A_MEMBER)
    if motion.kind == "online":
        _set_online(history, committee, node)
        return
    require(node in task_state.indices or node in committee.members, Reason.NOT_A_MEMBER)
    if motion.kind == "offline":
        _set_offline(history, node)
    else:
        _remove(history, node, "broken_rule")


def _check_motions(history: History, committee: Committee, resolution: Resolution) -> None:
    """Require the same motion from two thirds of the committee.

    Each must be recent, and cast since the node last went offline or came back. Otherwise old votes could be
    used again to put a node out that has returned.
    """
    first = resolution.motions[0].body
    oldest = max(
        history.next_number - MOTION_LIFE_SLOTS,
        history.task_state.find_liveness_record(first.node).settled_slot,
    )
    for motion in resolution.motions:
        body = motion.body
        is_same = (body.session, body.kind, body.node) == (resolution.session, first.kind, first.node)
        require(is_same and motion.signer in committee.members, Reason.NOT_A_MEMBER)
        require(oldest <= body.slot <= history.next_number, Reason.STALE_MOTION)
        motion.check(history.network)
    voters = {motion.signer for motion in resolution.motions}
    require(len(voters) >= compute_threshold(len(committee.members)), Reason.TOO_FEW_VOTES)


def _change_auditors(history: History, node: bytes, is_dropped: bool) -> None:
    log = history.task_state.work_log
    if log is None:
        raise Invalid(Reason.NOT_ASKED, "this task's auditors are fixed")
    if is_dropped:
        require(node in history.task_state.list_auditors(history.assignment), Reason.NOT_A_MEMBER)
        auditors = tuple(replace(it, is_dropped=True) if it.node == node else it for it in log.auditors)
    else:
        is_new = all(it.node != node for it in log.auditors) and len(log.auditors) < MAX_AUDITORS
        require(is_new, Reason.DUPLICATE)
        auditors = (*log.auditors, AuditorRecord(node))
    history.task_state = history.task_state.with_work(auditors=auditors)


def _set_offline(history: History, node: bytes) -> None:
    liveness_record = history.task_state.find_liveness_record(node)
    require(not liveness_record.is_offline, Reason.DUPLICATE)
    absences = liveness_record.absences + 1
    history.task_state = history.task_state.with_liveness_record(
        replace(liveness_record, is_offline=True, absences=absences, settled_slot=history.next_number + 1)
    )
    if absences > history.params.max_absences:
        _remove(history, node, "flapping")
    elif node in history.task_state.indices:
        history.leave_roster(history.task_state.indices[node])


def _set_online(history: History, committee: Committee, node: bytes) -> None:
    """Take a node back, or admit a recruit as a miner."""
    task_state, liveness_record = history.task_state, history.task_state.find_liveness_record(node)
    is_recruit = node not in task_state.indices and node not in committee.members
    require(liveness_record.is_offline or is_recruit, Reason.DUPLICATE)
    task_state = task_state.with_liveness_record(
        replace(liveness_record, is_offline=False, settled_slot=history.next_number + 1)
    )
    if is_recruit:
        task_state = replace(task_state, members=(*task_state.members, MinerRecord(node)))
    if node in task_state.indices:
        index = task_state.indices[node]
        heads = [track.head.body.step + 1 for track in history.tracks.values() if track.head]
        roster = Roster((*task_state.rosters[-1].members, index), index, max(heads, default=0))
        task_state = replace(task_state, rosters=(*task_state.rosters, roster))
    history.task_state = task_state


def _remove(history: History, node: bytes, offence: Offence) -> None:
    liveness_record = history.task_state.find_liveness_record(node)
    history.task_state = history.task_state.with_liveness_record(replace(liveness_record, offence=offence))
    if node in history.task_state.indices:
        index = history.task_state.indices[node]
        history.remove_member(index, offence, kept=history.find_track(index).count)


def process_double_vote(history: History, committees: Sequence[Committee], proof: DoubleVote) -> None:
    """Remove a supervisor who is proved to have signed two conflicting votes."""
    first, second = proof.first, proof.second
    require(first.signer == second.signer and first.body.session == proof.session, Reason.NO_CONFLICT)
    is_same_question = first.body == replace(second.body, hash=first.body.hash)
    require(is_same_question and first.body.hash != second.body.hash, Reason.NO_CONFLICT)
    require(first.signer in committees[history.committee].members, Reason.NOT_A_MEMBER)
    require(not history.task_state.find_offence(first.signer), Reason.DUPLICATE)
    first.check(history.network)
    second.check(history.network)
    _remove(history, first.signer, "equivocation")


def count_missed(history: History) -> None:
    """Count this slot's entries against each offline worker, and remove those who have missed too many.

    By default a miner may miss 5% of a task's planned iterations, and a supervisor 10%, as in the paper's
    "Offline miners" and "Offline supervisors".
    """
    params = history.params
    for liveness_record in history.task_state.liveness_records:
        if liveness_record.is_offline and not history.task_state.find_offence(liveness_record.node):
            missed = liveness_record.missed + len(history.entries)
            history.task_state = history.task_state.with_liveness_record(
                replace(liveness_record, missed=missed)
            )
            is_miner = liveness_record.node in history.task_state.indices
            percent = params.miner_absence_percent if is_miner else params.supervisor_absence_percent
            if 100 * missed > percent * count_paid_iterations(history.assignment):
                _remove(history, liveness_record.node, "absence")
