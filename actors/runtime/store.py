"""A role's LMDB store."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import lmdb

from chain.codec import check_version
from chain.errors import Invalid

# Version 2 may hold an upgraded chain. Opening a store for writing marks it, so that a release which knows
# nothing of upgrades refuses it. What it holds does not change.
STORE_VERSION = 2
_VERSION_KEY = b"\0version"
_FIRST_MAP_BYTES = 64 << 20
_READER_ROOM_BYTES = 4 << 30


class StoreError(Exception):
    """The store cannot be read or written. What it held is unharmed."""


class LmdbStore:
    """A node's key-value store on disk. It grows by itself, and each commit is all or nothing."""

    def __init__(self, path: Path, *, is_durable: bool = True, is_read_only: bool = False) -> None:
        """A store that is not durable outlives its process, but may lose its last writes with the machine."""
        self._path = path
        try:
            # A reader leaves room in its map for what a live writer adds before the first read.
            map_bytes = (
                (path / "data.mdb").stat().st_size + _READER_ROOM_BYTES if is_read_only else _FIRST_MAP_BYTES
            )
            self._environment = lmdb.open(
                str(path), map_size=map_bytes, sync=is_durable, readonly=is_read_only, mode=0o700
            )
        except (lmdb.Error, OSError) as error:
            raise StoreError(f"cannot open the store {path}: {error}") from None
        try:
            self._start(is_read_only)
        except (lmdb.Error, Invalid, StoreError) as error:
            self.close()
            raise StoreError(f"cannot open the store {path}: {error}") from None

    def _start(self, is_read_only: bool) -> None:
        # A read-only store may be another process's live one, so all of it is read from one snapshot.
        self._reader = self._environment.begin()
        stored = self.get(_VERSION_KEY)
        version = None if stored is None else int.from_bytes(stored, "big")
        if version is not None:
            check_version("it", version, STORE_VERSION)
        if version != STORE_VERSION and not is_read_only:
            self.commit({_VERSION_KEY: STORE_VERSION.to_bytes(2, "big")})

    def get(self, key: bytes) -> bytes | None:
        return self._reader.get(key)

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        with self._reader.cursor() as cursor:
            if cursor.set_range(prefix):
                for key, value in cursor:
                    if not key.startswith(prefix):
                        return
                    yield key, value

    def commit(self, writes: Mapping[bytes, bytes | None]) -> None:
        """Make all these writes in one transaction, or none of them. A value of None deletes its key."""
        if not writes:
            return
        self._reader.abort()
        try:
            while not self._try_commit(writes):
                # A reader that was killed would keep every page since its snapshot from being used again.
                self._environment.reader_check()
                self._environment.set_mapsize(2 * self._environment.info()["map_size"])
        except (lmdb.Error, OSError) as error:
            raise StoreError(f"cannot write to the store {self._path} (is the disk full?): {error}") from None
        finally:
            self._reader = self._environment.begin()

    def _try_commit(self, writes: Mapping[bytes, bytes | None]) -> bool:
        try:
            with self._environment.begin(write=True) as transaction:
                for key, value in writes.items():
                    if value is None:
                        transaction.delete(key)
                    else:
                        transaction.put(key, value)
        except lmdb.MapFullError:
            return False
        return True

    def close(self) -> None:
        self._environment.close()
