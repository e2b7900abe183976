"""The ledger's state as typed tables over any ordered store of bytes. Changes stay in memory until taken."""

from collections.abc import Iterable, Iterator
from heapq import merge
from typing import Any, Generic, Protocol, TypeVar

import msgspec

from chain.codec import Record, encode
from chain.ledger.records import Coin, Head, Review, Stamp, Ticket
from chain.ledger.task_record import TaskRecord
from chain.ledger.transactions import OutPoint

T = TypeVar("T")


class Source(Protocol):
    def get(self, key: bytes) -> bytes | None: ...

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        """In the order of the keys."""


class Change(Record, frozen=True, gc=False):
    """Enough to apply a block again, or to undo it."""

    key: bytes
    before: bytes | None
    after: bytes | None


class Overlay:
    def __init__(self, base: Source | None = None) -> None:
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

    def get(self, state: Source, key: bytes) -> T | None:
        data = state.get(self.prefix + key)
        return None if data is None else self._decode(data)

    def put(self, state: Overlay, key: bytes, value: T) -> None:
        state.writes[self.prefix + key] = encode(value)

    def delete(self, state: Overlay, key: bytes) -> None:
        state.writes[self.prefix + key] = None

    def items(self, state: Source, start: bytes = b"") -> Iterator[tuple[bytes, T]]:
        skip = len(self.prefix) + len(start)
        return ((key[skip:], self._decode(data)) for key, data in state.scan(self.prefix + start))

    def values(self, state: Source) -> list[T]:
        return [value for _, value in self.items(state)]


# Coins are filed under their owner: only the owner can name them, and a wallet finds them with one scan.
COINS = Table(b"c", Coin)
TICKETS = Table(b"t", Ticket)
OPEN_TASKS = Table(b"o", TaskRecord)
CLOSED_TASKS = Table(b"x", TaskRecord)
REVIEWS = Table(b"r", Review)
STAMPS = Table(b"s", Stamp)
HEAD = Table(b"h", Head)
LEDGER_TABLES: tuple[Table[Any], ...] = (COINS, TICKETS, OPEN_TASKS, CLOSED_TASKS, REVIEWS, STAMPS, HEAD)


def coin_key(owner: bytes, outpoint: OutPoint) -> bytes:
    return owner + outpoint.transaction + outpoint.index.to_bytes(2, "big")


def height_key(height: int) -> bytes:
    return height.to_bytes(4, "big")


def read_head(state: Source) -> Head:
    head = HEAD.get(state, b"")
    if head is None:
        raise LookupError("this state has no genesis block")
    return head


def find_task(state: Source, task: bytes) -> TaskRecord | None:
    return OPEN_TASKS.get(state, task) or CLOSED_TASKS.get(state, task)


def list_coins(state: Source, owner: bytes) -> Iterator[tuple[OutPoint, Coin]]:
    for key, coin in COINS.items(state, owner):
        yield OutPoint(key[:32], int.from_bytes(key[32:], "big")), coin
