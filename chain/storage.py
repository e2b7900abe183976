"""Typed tables over any ordered store of bytes. Changes stay in memory until their owner commits them."""

from collections.abc import Iterable, Iterator
from heapq import merge
from typing import Generic, Protocol, TypeVar

import msgspec

from chain.codec import Record, encode

T = TypeVar("T")


class ReadableStore(Protocol):
    def get(self, key: bytes) -> bytes | None: ...

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        """In the order of the keys."""


class Change(Record, frozen=True, gc=False):
    """Enough to apply a block again, or to undo it."""

    key: bytes
    before: bytes | None
    after: bytes | None


class Overlay:
    def __init__(self, base: ReadableStore | None = None) -> None:
        self._base = base
        self.writes: dict[bytes, bytes | None] = {}

    def get(self, key: bytes) -> bytes | None:
        if key in self.writes:
            return self.writes[key]
        return self._base.get(key) if self._base else None

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        below = self._base.scan(prefix) if self._base else iter(())
        written = {key: value for key, value in self.writes.items() if key.startswith(prefix)}
        if not written:
            return below
        # Lazily, since a wallet's view takes only the first few of what may be millions of coins.
        fresh = sorted((key, value) for key, value in written.items() if value is not None)
        return merge((item for item in below if item[0] not in written), fresh)

    def list_changes(self) -> tuple[Change, ...]:
        base = self._base or Overlay()
        return tuple(
            Change(key, before, after)
            for key, after in self.writes.items()
            if (before := base.get(key)) != after
        )

    def redo(self, changes: Iterable[Change]) -> None:
        self.writes.update((change.key, change.after) for change in changes)

    def undo(self, changes: Iterable[Change]) -> None:
        self.writes.update((change.key, change.before) for change in changes)


class Table(Generic[T]):
    def __init__(self, prefix: bytes, kind: type[T]) -> None:
        self.prefix = prefix
        self._decode = msgspec.msgpack.Decoder(kind).decode

    def get(self, state: ReadableStore, key: bytes) -> T | None:
        data = state.get(self.prefix + key)
        return None if data is None else self._decode(data)

    def put(self, state: Overlay, key: bytes, value: T) -> None:
        state.writes[self.prefix + key] = encode(value)

    def delete(self, state: Overlay, key: bytes) -> None:
        state.writes[self.prefix + key] = None

    def items(self, state: ReadableStore, start: bytes = b"") -> Iterator[tuple[bytes, T]]:
        skip = len(self.prefix) + len(start)
        return ((key[skip:], self._decode(data)) for key, data in state.scan(self.prefix + start))

    def values(self, state: ReadableStore) -> list[T]:
        return [value for _, value in self.items(state)]
