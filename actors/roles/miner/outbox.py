"""Sending a miner's messages in batches. A call between actors costs half as much as a small iteration."""

from collections.abc import Sequence

from actors.core import wire
from actors.core.context import Context
from chain.task.history.messages import ItRes
from chain.task.spec.assignment import Assignment, find_slot_interval_ms

# Training tolerates about this many of all peers' updates being late, and this many of any one peer's.
_LATE_UPDATES = 12
_LATE_UPDATES_EACH = 4
_PEER_WAIT_MS = 50
_SLOT_MESSAGES = 256
# Above this many operations an iteration dwarfs a call, so its message goes at once.
_LONG_ITERATION = 100_000_000


class Outbox:
    """A buffer of a miner's messages, which is due for sending once it is full or its oldest has waited."""

    def __init__(self, context: Context, session: bytes, max_messages: int, max_wait_ms: int) -> None:
        self._context, self._session = context, session
        self._max_messages, self._max_wait_ms = max_messages, max_wait_ms
        self._messages: list[ItRes] = []
        self._due_ms = 0

    def add(self, message: ItRes) -> None:
        if not self._messages:
            self._due_ms = message.signed.body.started_ms + self._max_wait_ms
        self._messages.append(message)

    def is_due(self, is_urgent: bool) -> bool:
        is_full = len(self._messages) >= self._max_messages
        return bool(self._messages) and (is_urgent or is_full or self._context.has_reached(self._due_ms))

    def flush(self, to: Sequence[bytes]) -> None:
        self._context.send(to, wire.ItResBatch(self._session, tuple(self._messages)))
        self._messages = []


def make_slot_outbox(context: Context, assignment: Assignment) -> Outbox:
    """An outbox for recipients who need a message only in time for its slot, such as supervisors."""
    wait_ms = find_slot_interval_ms(context.params, assignment) // 2
    return Outbox(context, assignment.session, _SLOT_MESSAGES, wait_ms)


def make_peer_outbox(context: Context, assignment: Assignment, lead_steps: int) -> Outbox:
    """An outbox for the other miners. It holds few messages, since late updates harm the training."""
    if assignment.is_standing:
        return make_slot_outbox(context, assignment)
    definition, miners = assignment.definition, len(assignment.miners)
    is_long = definition.batch_size * definition.config.row_operations > _LONG_ITERATION
    # Under half the lead, so that no peer ever waits for a message that is held back here.
    size = min(_LATE_UPDATES_EACH, _LATE_UPDATES // (miners - 1), lead_steps // miners // 2)
    return Outbox(context, assignment.session, 1 if is_long else max(size, 1), _PEER_WAIT_MS)
