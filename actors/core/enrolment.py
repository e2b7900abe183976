"""How a node makes itself known to its site's gateway, so that other sites learn where to reach it."""

from actors.core import wire
from actors.core.context import Context

_RETRY_MS = 500
# The gateway stores its members. This only mends a store that was lost.
_RENEWAL_MS = 60_000


class Enroller:
    """Repeats a node's `Enrolment` until the gateway has answered. Without a gateway it does nothing."""

    def __init__(self, context: Context, role: str) -> None:
        self._context, self._role = context, role
        self._due_ms = 0

    def receive(self, sender: bytes) -> None:
        if sender == self._context.setup.gateway:
            self._due_ms = self._context.now_ms + _RENEWAL_MS

    def act(self) -> None:
        context, gateway = self._context, self._context.setup.gateway
        if gateway and context.has_reached(self._due_ms):
            self._due_ms = context.now_ms + _RETRY_MS
            context.wake_at(self._due_ms)
            membership = context.sign(wire.Membership(gateway, self._role, context.now_ms))
            context.send([gateway], wire.Enrolment(membership))
