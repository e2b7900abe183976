"""A role's LMDB store."""

import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path

import lmdb

from actors.runtime.files import sync_folder
from actors.runtime.journal import JOURNAL_BYTES, Journal
from actors.runtime.truncation import is_truncated
from chain.codec import check_version
from chain.errors import Invalid
from chain.storage import Overlay

# Version 2 may hold an upgraded chain. Opening a store for writing marks it, so that a release which knows
# nothing of upgrades refuses it. What it holds does not change.
STORE_VERSION = 2
_VERSION_KEY = b"\0version"
# The salt of the journal's entries that LMDB does not hold yet. A store without a journal has none.
_SALT_KEY = b"\0journal"
_FIRST_MAP_BYTES = 64 << 20
_READER_ROOM_BYTES = 4 << 30
# Nothing is thrown away unasked: this may be the last copy of the chain, or of what a node has signed.
_REMEDY = (
    "Restore that folder from a copy. If it is a replica's, you can move it away instead, and the replica "
    "fetches the chain from the others. Any other node that starts without its latest store may lose its "
    "stake and its tasks"
)


class StoreError(Exception):
    """The store cannot be read or written. What it held is unharmed."""


class LmdbStore:
    """A node's key-value store on disk. Each commit is all or nothing, and a power cut keeps their order."""

    def __init__(self, path: Path, *, is_durable: bool = True, is_read_only: bool = False) -> None:
        """If it is not durable, a commit may be lost until the next `sync`, which is cheap."""
        self._path, self._is_durable = path, is_durable
        self._journal: Journal | None = None
        self._unsynced: dict[bytes, bytes | None] = {}
        self._tree = _Tree(path, is_read_only)
        # What the journal holds, and what is not synced, on top of what LMDB holds.
        self._recent = Overlay(self._tree)
        try:
            self._start(is_read_only)
        except (lmdb.Error, OSError, Invalid, StoreError) as error:
            self._release()
            raise StoreError(f"cannot open the store {path}: {error}") from None

    def _start(self, is_read_only: bool) -> None:
        self._tree.check()
        stored = self.get(_VERSION_KEY)
        version = None if stored is None else int.from_bytes(stored, "big")
        if version is not None:
            check_version("it", version, STORE_VERSION)
        if is_read_only:
            return
        if version != STORE_VERSION:
            self._tree.commit({_VERSION_KEY: STORE_VERSION.to_bytes(2, "big")})
            for folder in (self._path, self._path.parent):
                sync_folder(folder)
        if salt := self.get(_SALT_KEY):
            self._recover(salt)

    def _recover(self, salt: bytes) -> None:
        path = self._path / "journal"
        if not path.exists() or path.stat().st_size != JOURNAL_BYTES:
            raise StoreError(f"its journal is missing or cut short. {_REMEDY}")
        self._journal = Journal(path, salt)
        self._recent.writes = self._journal.replay()
        # An entry that a killed process wrote may be readable, and yet not be on the disk.
        self._checkpoint()

    def get(self, key: bytes) -> bytes | None:
        return self._recent.get(key)

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        return self._recent.scan(prefix)

    def commit(self, writes: Mapping[bytes, bytes | None]) -> None:
        """Make all these writes, or none of them. A value of None deletes its key."""
        if not self._is_durable:
            self._recent.writes.update(writes)
            self._unsynced.update(writes)
        elif writes:
            self._tree.commit(writes)

    def sync(self) -> None:
        """Return once no crash or power cut can undo any commit so far."""
        if not self._unsynced:
            return
        try:
            if self._journal is None or not self._journal.try_append(self._unsynced):
                self._checkpoint()
        except OSError as error:
            raise _explain_failed_write(self._path, error) from None
        self._unsynced = {}

    def _checkpoint(self) -> None:
        """Move all recent writes into LMDB. The same transaction voids the journal, by changing its salt."""
        path, salt = self._path / "journal", secrets.token_bytes(32)
        if self._journal is not None:
            self._journal.close()
            self._journal = None
        elif self.get(_SALT_KEY) is None:
            Journal.create(path)
        self._tree.commit({**self._recent.writes, _SALT_KEY: salt})
        self._journal, self._recent.writes = Journal(path, salt), {}

    def close(self) -> None:
        try:
            if self._recent.writes:
                self._checkpoint()
        finally:
            self._release()

    def _release(self) -> None:
        self._unsynced, self._recent.writes = {}, {}
        if self._journal is not None:
            self._journal.close()
        self._tree.close()


def _explain_failed_write(path: Path, error: Exception) -> StoreError:
    return StoreError(f"cannot write to the store {path} (is the disk full?): {error}")


class _Tree:
    """The LMDB file. It grows by itself, and each commit waits for the disk.

    Without that wait, LMDB's pages could reach the disk in any order, and a power cut could ruin the file.
    """

    def __init__(self, path: Path, is_read_only: bool) -> None:
        self._path, file = path, path / "data.mdb"
        self._snapshot: lmdb.Transaction[bytes] | None = None
        try:
            # LMDB would take an empty file for a new store.
            if file.exists() and not file.stat().st_size:
                raise lmdb.InvalidError("empty")
            # A reader leaves room in its map for what a live writer adds before the first read.
            map_bytes = file.stat().st_size + _READER_ROOM_BYTES if is_read_only else _FIRST_MAP_BYTES
            self._environment = lmdb.open(str(path), map_size=map_bytes, readonly=is_read_only, mode=0o700)
        except (lmdb.InvalidError, lmdb.CorruptedError):
            raise StoreError(f"cannot open the store {path}: data.mdb is damaged. {_REMEDY}") from None
        except (lmdb.Error, OSError) as error:
            raise StoreError(f"cannot open the store {path}: {error}") from None

    def check(self) -> None:
        # A reader that was killed keeps its place, and keeps every page since its snapshot from being reused.
        self._environment.reader_check()
        if is_truncated(self._environment, self._path):
            raise StoreError(f"data.mdb is cut short. {_REMEDY}")

    def _read(self) -> "lmdb.Transaction[bytes]":
        """A read-only store may be another process's live one, so all of it is read from one snapshot."""
        if self._snapshot is None:
            try:
                self._snapshot = self._environment.begin()
            except lmdb.ReadersFullError:
                if not self._environment.reader_check():
                    raise StoreError(f"too many processes are reading {self._path}") from None
                return self._read()
        return self._snapshot

    def get(self, key: bytes) -> bytes | None:
        return self._read().get(key)

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        with self._read().cursor() as cursor:
            if cursor.set_range(prefix):
                for key, value in cursor:
                    if not key.startswith(prefix):
                        return
                    yield key, value

    def commit(self, writes: Mapping[bytes, bytes | None]) -> None:
        if self._snapshot is not None:
            self._snapshot.abort()
            self._snapshot = None
        try:
            while not self._try_commit(writes):
                self._environment.reader_check()
                self._environment.set_mapsize(2 * self._environment.info()["map_size"])
        except (lmdb.Error, OSError) as error:
            raise _explain_failed_write(self._path, error) from None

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
