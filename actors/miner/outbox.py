"""Sending a miner's messages in batches. A call between actors costs half as much as a small iteration."""

from collections.abc import Sequence

from actors import wire
from actors.context import Context
from chain.task.messages import ItRes


class Outbox:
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
        self._context.send(to, wire.Results(self._session, tuple(self._messages)))
        self._messages = []
