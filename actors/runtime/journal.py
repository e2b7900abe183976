"""A write-ahead journal, which makes a few writes durable for a small part of the cost of an LMDB commit."""

import os
from collections.abc import Mapping
from pathlib import Path

import msgspec
from blake3 import blake3

from actors.runtime.files import write_atomically

JOURNAL_BYTES = 4 << 20
# Each entry starts on a sector of its own, so a write that is cut short cannot harm the entry before it.
_SECTOR_BYTES = 4_096
_CHECKSUM_BYTES = 32
_HEAD_BYTES = _CHECKSUM_BYTES + 4
_DECODER = msgspec.msgpack.Decoder(dict[bytes, bytes | None])


class Journal:
    """A file of fixed size with one entry for each batch of writes.

    It is overwritten in place, so that a sync has no size or block map to record. An entry's checksum is
    keyed with a salt, which changes whenever the journal starts over. That voids all earlier entries.
    """

    def __init__(self, path: Path, salt: bytes) -> None:
        self._file = path.open("r+b", buffering=0)
        self._salt, self._offset = salt, 0

    @staticmethod
    def create(path: Path) -> None:
        write_atomically(path, bytes(JOURNAL_BYTES), 0o600)

    def replay(self) -> dict[bytes, bytes | None]:
        """The writes of all whole entries. Nothing that rests on a torn one was ever sent."""
        data = self._file.readall()
        writes: dict[bytes, bytes | None] = {}
        while True:
            head = data[self._offset : self._offset + _HEAD_BYTES]
            end = self._offset + _HEAD_BYTES + int.from_bytes(head[_CHECKSUM_BYTES:], "big")
            body = data[self._offset + _HEAD_BYTES : end]
            if head != self._make_head(body):
                return writes
            writes.update(_DECODER.decode(body))
            self._offset = _round_up(end)

    def try_append(self, writes: Mapping[bytes, bytes | None]) -> bool:
        """Return once the disk has these writes, or at once with False if there is no room for them."""
        # Counting 10 bytes to frame each write spares us encoding a batch that cannot fit.
        most_bytes = _HEAD_BYTES + 5 + sum(10 + len(key) + len(it or b"") for key, it in writes.items())
        if self._offset + most_bytes > JOURNAL_BYTES:
            return False
        body = msgspec.msgpack.encode(writes)
        entry = (self._make_head(body) + body).ljust(_round_up(_HEAD_BYTES + len(body)), b"\0")
        if os.pwrite(self._file.fileno(), entry, self._offset) < len(entry):
            return False
        os.fdatasync(self._file.fileno())
        self._offset += len(entry)
        return True

    def _make_head(self, body: bytes) -> bytes:
        return blake3(body, key=self._salt).digest() + len(body).to_bytes(4, "big")

    def close(self) -> None:
        self._file.close()


def _round_up(size: int) -> int:
    return -(-size // _SECTOR_BYTES) * _SECTOR_BYTES
