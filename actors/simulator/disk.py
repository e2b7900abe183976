"""A disk that outlives the crash of its role, as far as it was synced."""

from collections.abc import Iterator, Mapping

from sortedcontainers import SortedDict


class MemoryStore:
    """A sorted dictionary that takes the place of a node's LMDB store."""

    def __init__(self, *, is_durable: bool = True) -> None:
        """If it is not durable, a crash loses every commit since the last `sync`, as a power cut would."""
        self._items: SortedDict[bytes, bytes] = SortedDict()
        self._is_durable = is_durable
        # For each key that was written since the last sync, the value that it had then.
        self._synced: dict[bytes, bytes | None] = {}

    def get(self, key: bytes) -> bytes | None:
        return self._items.get(key)

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        for key in self._items.irange(prefix):
            if not key.startswith(prefix):
                return
            yield key, self._items[key]

    def commit(self, writes: Mapping[bytes, bytes | None]) -> None:
        if not self._is_durable:
            self._synced.update({key: self.get(key) for key in writes if key not in self._synced})
        self._write(writes)

    def sync(self) -> None:
        self._synced = {}

    def lose_unsynced(self) -> None:
        self._write(self._synced)
        self._synced = {}

    def _write(self, writes: Mapping[bytes, bytes | None]) -> None:
        for key, value in writes.items():
            if value is None:
                self._items.pop(key, None)
            else:
                self._items[key] = value
