"""Messages and events that wait for a slot."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from actors.core.context import Context
from chain.errors import Invalid, Reason
from chain.task.history.events import BallotStub, Event, EventBody
from chain.task.history.history import History
from chain.task.history.messages import ItRes, list_causes
from chain.task.history.recording import add_event
from chain.task.history.slots import MAX_SLOT_MESSAGES
from chain.task.spec.assignment import Committee
from chain.work import ENTRY

# Limits are by sender, so that a flood crowds out only its own source.
_MAX_HELD_PER_SENDER = 8_192
_MAX_EVENTS_PER_SENDER = 256
_MAX_BALLOT_BYTES = 64 << 20


@dataclass
class WaitingEvent:
    """An event that is not in a slot yet, with who sent it and when its wait began."""

    event: Event
    sender: bytes
    since_ms: int


class Inbox:
    """A supervisor's pool of the messages and events that wait for a slot, much like a mempool.

    A message is *held* on arrival, and is *ready* once all the messages that it names are recorded or ready.
    """

    def __init__(self, context: Context, history: History) -> None:
        self._context, self._history = context, history
        # The history as it would be if every ready message were recorded.
        self.outlook = history.fork()
        self.held: dict[bytes, ItRes] = {}
        self._senders: dict[bytes, bytes] = {}
        self._held_by: Counter[bytes] = Counter()
        # The IDs of the ready messages, in the order in which they became ready, and since when.
        self.ready: dict[bytes, int] = {}
        # Held messages, by the ID of a message that they still wait for.
        self._blocked: dict[bytes, list[ItRes]] = {}
        self.events: dict[bytes, WaitingEvent] = {}

    def add_messages(self, sender: bytes, messages: Iterable[ItRes]) -> None:
        task_state = self._history.task_state
        if task_state.find_offence(sender):
            return
        for message in messages:
            signed = message.signed
            is_new = signed.id not in self.held and signed.id not in self.outlook.known
            is_timely = (
                task_state.run <= signed.body.run <= task_state.run + 1
                and signed.signer in task_state.indices
            )
            if is_new and is_timely and self._held_by[sender] < _MAX_HELD_PER_SENDER:
                self._history.check_message(message)
                self._hold(sender, message, self._context.now_ms)

    def _hold(self, sender: bytes, message: ItRes, since_ms: int) -> None:
        self.held[message.signed.id], self._senders[message.signed.id] = message, sender
        self._held_by[sender] += 1
        stack = [message]
        while stack:
            message = stack.pop()
            if cause := self._find_missing_cause(message):
                self._blocked.setdefault(cause, []).append(message)
                continue
            with suppress(Invalid):
                self.outlook.add_message(message.signed)
                self.ready[message.signed.id] = since_ms
                stack += self._blocked.pop(message.signed.id, [])

    def _find_missing_cause(self, message: ItRes) -> bytes | None:
        return next((cause for cause in list_causes(message.signed) if cause not in self.outlook.known), None)

    def is_closed(self, ballot: Iterable[bytes]) -> bool:
        """Whether a ballot has all that its messages name, as far as they are ready here."""
        listed, known = set(ballot), self._history.known
        causes = (cause for it in listed if it in self.ready for cause in list_causes(self.held[it].signed))
        return all(cause in listed or cause in known for cause in causes)

    def make_ballot(self) -> tuple[bytes, ...]:
        """The ready messages in the order in which they became ready here, as many as fit in a slot."""
        order, size = [], 0
        for message_id in self.ready:
            order.append(message_id)
            size += self.held[message_id].entry_count * ENTRY.itemsize
            if len(order) == MAX_SLOT_MESSAGES or size > _MAX_BALLOT_BYTES:
                break
        return tuple(order)

    def add_event(self, sender: bytes, event: Event) -> None:
        if isinstance(event.body, BallotStub):
            return  # It counts only when it comes with its ballot.
        waiting = sum(it.sender == sender for it in self.events.values())
        if event.id not in self.events and waiting < _MAX_EVENTS_PER_SENDER:
            event.check(self._context.network)
            self.events[event.id] = WaitingEvent(event, sender, self._context.now_ms)

    def add_own_event(self, body: EventBody) -> None:
        self.add_event(self._context.node, self._context.sign(body))

    def list_admissible(self, committees: Sequence[Committee]) -> list[WaitingEvent]:
        """The waiting events that the next slot could hold.

        A refused event may only be early, so it gets a while before it is dropped.
        """
        admissible, fork = [], self._history.fork() if self.events else self._history
        for waiting in list(self.events.values()):
            try:
                add_event(fork, committees, waiting.event)
                admissible.append(waiting)
            except Invalid as error:
                if error.reason is Reason.INQUIRY_OPEN:
                    waiting.since_ms = self._context.now_ms
                elif self._context.now_ms > waiting.since_ms + self._context.params.leader_timeout_ms // 2:
                    del self.events[waiting.event.id]
        return admissible

    def rebase(self, history: History, recorded: Iterable[Event]) -> None:
        """Move on to the history after a new slot, and keep only what that slot did not record."""
        held, ready, senders = self.held, self.ready, self._senders
        self._history, self.outlook = history, history.fork()
        self.held, self._senders, self.ready, self._blocked, self._held_by = {}, {}, {}, {}, Counter()
        for event in recorded:
            self.events.pop(event.id, None)
        for message_id, message in held.items():
            if message_id not in history.known and message.signed.body.run >= history.task_state.run:
                self._hold(senders[message_id], message, ready.get(message_id, self._context.now_ms))
