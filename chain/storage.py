"""Typed tables over any ordered store of bytes.

A `Table` encodes and decodes the records under one prefix. All writes go to an `Overlay`, and stay in memory
until the runtime commits them. So rules and roles need no I/O, and run alike on LMDB and in the simulator.
"""

from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import islice
from typing import Generic, Protocol, TypeVar

import msgspec

from chain.codec import Record, encode

T = TypeVar("T")

_INDEXED_FROM_KEYS = 32


class ReadableStore(Protocol):
    """Any key-value store that can be read by key and by prefix, such as LMDB or an Overlay."""

    def get(self, key: bytes) -> bytes | None: ...

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        """The keys that start with `prefix` and their values, in the order of the keys."""


class Change(Record, frozen=True, gc=False):
    """One key's value before and after a block, with None for absent. It is enough to redo or undo it."""

    key: bytes
    before: bytes | None
    after: bytes | None


class Overlay:
    """Uncommitted writes on top of a store, which read as if they had been made.

    Rules write to an overlay, so a block that turns out invalid is undone by dropping it. Overlays can be
    stacked.
    """

    def __init__(self, base: ReadableStore | None = None) -> None:
        self._base = base
        # None marks a deleted key. Never remove a key from this dict, which `scan` indexes: replace the dict.
        self.writes: dict[bytes, bytes | None] = {}
        self._indexed, self._indexed_count = self.writes, 0
        self._keys_by_table: dict[bytes, list[bytes]] = {}

    def get(self, key: bytes) -> bytes | None:
        if key in self.writes:
            return self.writes[key]
        return self._base.get(key) if self._base else None

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        below = self._base.scan(prefix) if self._base else iter(())
        written = {key: self.writes[key] for key in self._list_candidates(prefix) if key.startswith(prefix)}
        if not written:
            return below
        # Merge lazily, since a wallet's view takes only the first few of what may be millions of coins.
        fresh = sorted((key, value) for key, value in written.items() if value is not None)
        return merge((item for item in below if item[0] not in written), fresh)

    def _list_candidates(self, prefix: bytes) -> Iterable[bytes]:
        """The written keys that share the prefix's first byte.

        Rules scan small tables a dozen times in each block. Without this, each scan would search all that a
        batch of blocks has written.
        """
        if not prefix or len(self.writes) < _INDEXED_FROM_KEYS:
            return self.writes
        if self._indexed is not self.writes:
            self._indexed, self._indexed_count, self._keys_by_table = self.writes, 0, {}
        for key in islice(reversed(self.writes), len(self.writes) - self._indexed_count):
            self._keys_by_table.setdefault(key[:1], []).append(key)
        self._indexed_count = len(self.writes)
        return self._keys_by_table.get(prefix[:1], ())

    def list_changes(self) -> tuple[Change, ...]:
        """How this overlay differs from the store below it. A replica keeps this as a block's undo data."""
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
    """A typed view of the keys that share one prefix. It holds no data: each call is given the store."""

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
        """The records whose keys begin with `start`. The keys are returned without it."""
        skip = len(self.prefix) + len(start)
        return ((key[skip:], self._decode(data)) for key, data in state.scan(self.prefix + start))

    def list_keys(self, state: ReadableStore) -> list[bytes]:
        return [key[len(self.prefix) :] for key, _ in state.scan(self.prefix)]

    def values(self, state: ReadableStore) -> list[T]:
        return [value for _, value in self.items(state)]
