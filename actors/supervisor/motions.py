"""Casting and counting the supervisors' votes. Two thirds make a resolution for the next slot."""

from actors import wire
from actors.context import Context
from actors.supervisor.inbox import Inbox
from chain.crypto.signed import Signed
from chain.crypto.threshold import compute_threshold
from chain.errors import Reason, require
from chain.task.assignment import Committee
from chain.task.events import Business, Motion, Resolution
from chain.task.history import History
from chain.task.resolutions import MOTION_LIFE_SLOTS

_MAX_MOTIONS = 4_096


class Motions:
    def __init__(self, context: Context, inbox: Inbox) -> None:
        self._context, self._inbox = context, inbox
        self._motions: dict[tuple[Business, bytes, bytes], tuple[Signed[Motion], int]] = {}

    def move(self, history: History, committee: Committee, business: Business, node: bytes) -> None:
        """Call this for as long as the grounds hold."""
        context, session = self._context, history.assignment.session
        if context.attempt(("motion", session, business, node), context.params.probe_ms):
            motion = context.sign(Motion(session, business, node, history.next_number))
            context.send(committee.members, wire.Moved(session, motion))
            self.count(history, committee, motion)

    def count(self, history: History, committee: Committee, motion: Signed[Motion]) -> None:
        context, body = self._context, motion.body
        require(motion.signer in committee.members, Reason.NOT_A_MEMBER)
        require(body.session == history.assignment.session, Reason.WRONG_SESSION)
        motion.check(context.network)
        since_ms = context.now_ms - context.params.leader_timeout_ms
        self._motions = {
            key: it for key, it in list(self._motions.items())[-_MAX_MOTIONS:] if it[1] > since_ms
        }
        self._motions[body.business, body.node, motion.signer] = (motion, context.now_ms)
        oldest = max(
            history.next_number - MOTION_LIFE_SLOTS // 2, history.roll.find_presence(body.node).settled_slot
        )
        cast = (self._motions.get((body.business, body.node, member)) for member in committee.members)
        fresh = tuple(it[0] for it in cast if it and oldest <= it[0].body.slot <= history.next_number)
        if len(fresh) >= compute_threshold(len(committee.members)):
            self._inbox.add_own_event(Resolution(body.session, fresh))
            for counted in fresh:
                del self._motions[body.business, body.node, counted.signer]
