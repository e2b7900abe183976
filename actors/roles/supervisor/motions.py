"""Casting and counting the supervisors' votes. Two thirds make a resolution for the next slot."""

from actors.core import wire
from actors.core.context import Context
from actors.roles.supervisor.inbox import Inbox
from chain.crypto.signed import Signed
from chain.crypto.threshold import compute_threshold
from chain.errors import Reason, require
from chain.task.history.events import Motion, MotionKind, Resolution
from chain.task.history.history import History
from chain.task.history.resolutions import MOTION_LIFE_SLOTS
from chain.task.spec.assignment import Committee

_MAX_MOTIONS = 4_096


class Motions:
    """A supervisor's count of the committee's recent motions, such as that a worker is offline."""

    def __init__(self, context: Context, inbox: Inbox) -> None:
        self._context, self._inbox = context, inbox
        self._motions: dict[tuple[MotionKind, bytes, bytes], tuple[Signed[Motion], int]] = {}

    def move(self, history: History, committee: Committee, kind: MotionKind, node: bytes) -> None:
        """Vote for a motion, if this node may. Votes go stale, so call this while the grounds hold."""
        context, session = self._context, history.assignment.session
        if context.node in committee.members and context.throttle(
            ("motion", session, kind, node), context.params.probe_ms
        ):
            motion = context.sign(Motion(session, kind, node, history.next_number))
            context.send(committee.members, wire.CastMotion(session, motion))
            self.count(history, committee, motion)

    def count(self, history: History, committee: Committee, motion: Signed[Motion]) -> None:
        """Count a motion, and put a resolution in the inbox once two thirds have cast the same."""
        context, body = self._context, motion.body
        require(motion.signer in committee.members, Reason.NOT_A_MEMBER)
        require(body.session == history.assignment.session, Reason.WRONG_SESSION)
        motion.check(context.network)
        since_ms = context.now_ms - context.params.leader_timeout_ms
        self._motions = {
            key: it for key, it in list(self._motions.items())[-_MAX_MOTIONS:] if it[1] > since_ms
        }
        self._motions[body.kind, body.node, motion.signer] = (motion, context.now_ms)
        oldest = max(
            history.next_number - MOTION_LIFE_SLOTS // 2,
            history.task_state.find_liveness_record(body.node).settled_slot,
        )
        cast = (self._motions.get((body.kind, body.node, member)) for member in committee.members)
        fresh = tuple(it[0] for it in cast if it and oldest <= it[0].body.slot <= history.next_number)
        if len(fresh) >= compute_threshold(len(committee.members)):
            self._inbox.add_own_event(Resolution(body.session, fresh))
            for counted in fresh:
                del self._motions[body.kind, body.node, counted.signer]
