"""A disk that outlives the crash of its role."""

from collections.abc import Iterator, Mapping

from sortedcontainers import SortedDict


class MemoryStore:
    """A sorted dictionary that takes the place of a node's LMDB store."""

    def __init__(self) -> None:
        self._items: SortedDict[bytes, bytes] = SortedDict()

    def get(self, key: bytes) -> bytes | None:
        return self._items.get(key)

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        for key in self._items.irange(prefix):
            if not key.startswith(prefix):
                return
            yield key, self._items[key]

    def commit(self, writes: Mapping[bytes, bytes | None]) -> None:
        for key, value in writes.items():
            if value is None:
                self._items.pop(key, None)
            else:
                self._items[key] = value
