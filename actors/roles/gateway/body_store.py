"""The bodies that have come from other sites, whole or in part, so that none is fetched twice."""

from collections import OrderedDict

from actors.core.context import Context
from actors.roles.gateway.admission import PUSH_BYTES
from actors.roles.gateway.frames import Body
from chain.codec import decode_stored, encode
from chain.storage import Table

DISK_BYTES = 6 << 30
_MEMORY_BYTES = 16 << 20
# A body may be a client's data, so it is not kept for long after its last use.
KEPT_MS = 3_600_000
# By body: when it was last used.
_INDEX = Table(b"I", int)
_CHUNKS = b"K"


def _name(body: Body, index: int) -> bytes:
    return _CHUNKS + encode(body) + index.to_bytes(4, "big")


class BodyStore:
    """Large bodies are on disk, chunk by chunk, and so outlast a restart. Small ones are only in memory."""

    def __init__(self, context: Context) -> None:
        self._context = context
        stored = sorted((used_ms, key) for key, used_ms in _INDEX.items(context.store))
        # Least recently used first.
        self._used_ms = OrderedDict((decode_stored(Body, key), used_ms) for used_ms, key in stored)
        self._indices = {
            body: {it for it in range(body.chunks) if context.store.get(_name(body, it)) is not None}
            for body in self._used_ms
        }
        # Oldest first, each with the time at which it came.
        self._small: OrderedDict[Body, tuple[int, bytes]] = OrderedDict()
        self._small_bytes = 0
        self.disk_bytes = sum(self._measure(body) for body in self._indices)

    def _measure(self, body: Body) -> int:
        return body.size * len(self._indices[body]) // body.chunks

    def list_indices(self, body: Body) -> set[int]:
        """The chunks that are here."""
        return {0} if body in self._small else self._indices.get(body, set())

    def read(self, body: Body) -> list[bytes]:
        """All chunks of a body that is whole."""
        if body in self._small:
            return [self._small[body][1]]
        self._touch(body)
        return [self._context.store.get(_name(body, index)) or b"" for index in range(body.chunks)]

    def add(self, body: Body, index: int, data: bytes) -> None:
        if body.size <= PUSH_BYTES:
            self._add_small(body, data)
            return
        self._context.store.writes[_name(body, index)] = data
        self.disk_bytes -= self._measure(body) if body in self._indices else 0
        self._indices.setdefault(body, set()).add(index)
        self.disk_bytes += self._measure(body)
        self._touch(body)
        while self.disk_bytes > DISK_BYTES:
            self.discard(next(iter(self._used_ms)))

    def _add_small(self, body: Body, data: bytes) -> None:
        if body not in self._small:
            self._small[body] = (self._context.now_ms, data)
            self._small_bytes += len(data)
        while self._small_bytes > _MEMORY_BYTES:
            self.discard(next(iter(self._small)))

    def _touch(self, body: Body) -> None:
        self._used_ms[body] = self._context.now_ms
        self._used_ms.move_to_end(body)
        _INDEX.put(self._context.store, encode(body), self._context.now_ms)

    def discard(self, body: Body) -> None:
        self._small_bytes -= len(self._small.pop(body, (0, b""))[1])
        if body in self._indices:
            self.disk_bytes -= self._measure(body)
            self._context.store.writes.update(
                dict.fromkeys(_name(body, it) for it in self._indices.pop(body))
            )
            del self._used_ms[body]
            _INDEX.delete(self._context.store, encode(body))

    def tend(self) -> None:
        while self._small and next(iter(self._small.values()))[0] + KEPT_MS < self._context.now_ms:
            self.discard(next(iter(self._small)))
        while self._used_ms and next(iter(self._used_ms.values())) + KEPT_MS < self._context.now_ms:
            self.discard(next(iter(self._used_ms)))
