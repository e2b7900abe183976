"""Copying from a peer what no snapshot holds: the old blocks and closed tasks that the home has kept.

Without them, a replica that had lost its store would fail the audit of the home's own tasks.
"""

from collections.abc import Iterator

from actors.core import wire
from actors.core.context import Context
from actors.roles.replica.activity import find_first_height
from actors.roles.replica.catching_up import DISTRUST
from actors.roles.replica.chain_store import (
    BLOCKS,
    FIRST_HEIGHT,
    HEIGHTS,
    has_active_block,
    read_first_height,
)
from actors.roles.replica.snapshots import BASE, PIECE_BYTES, Row
from chain.ledger.state.tables import BLOCK_INDEX, CLOSED_TASKS, TASK_VERSIONS, find_task, read_head
from chain.storage import Overlay, ReadableStore, Table

# The key of the last block or task that has come. It is absent unless a copy is under way.
CURSOR = Table(b"H", bytes)


def _list_history(store: ReadableStore, height: int, after: bytes) -> Iterator[tuple[bytes, list[Row]]]:
    """Each block up to this height, and then each closed task: its key, and all rows that belong to it."""
    for key, data in store.scan(BLOCK_INDEX.prefix) if after < CLOSED_TASKS.prefix else ():
        if key > after and (entry := BLOCK_INDEX.get(store, key[1:])):
            if entry.height > height:
                break
            yield (
                key,
                [(key, data), *_read_rows(store, BLOCKS.prefix + entry.hash, HEIGHTS.prefix + entry.hash)],
            )
    for key, data in store.scan(CLOSED_TASKS.prefix):
        task = CLOSED_TASKS.get(store, key[1:]) if key > after else None
        if task and (find_first_height(store, task) or 0) <= height:
            yield key, [(key, data), *_read_rows(store, TASK_VERSIONS.prefix + task.id)]


def _read_rows(store: ReadableStore, *keys: bytes) -> list[Row]:
    return [(key, data) for key in keys if (data := store.get(key))]


def _is_new(store: Overlay, key: bytes) -> bool:
    """A task that is still open here will be closed by this replica's own blocks."""
    is_of_task = key.startswith((CLOSED_TASKS.prefix, TASK_VERSIONS.prefix))
    return find_task(store, key[1:]) is None if is_of_task else store.get(key) is None


class HistorySync:
    """Both ends of the copy. It takes a peer's word, as the site's roles do."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._after = CURSOR.get(context.store, b"")
        self._unanswered = 0

    @property
    def is_awaited(self) -> bool:
        """Not for ever, since the peers may be gone."""
        return self._after is not None and self._unanswered < DISTRUST

    def begin(self) -> None:
        self._after, self._unanswered = b"", 0
        CURSOR.put(self._context.store, b"", b"")

    def act(self) -> None:
        context = self._context
        if self._after is not None and context.throttle(("history", self._after), context.params.probe_ms):
            peers = [node for node in context.setup.replicas if node != context.node]
            base = BASE.get(context.store, b"")
            if peers and base:
                context.send(
                    [peers[self._unanswered % len(peers)]], wire.WantHistory(base.height, self._after)
                )
            self._unanswered += 1

    def serve(self, peer: bytes, request: wire.WantHistory) -> None:
        store, rows, size, last = self._context.store, list[Row](), 0, None
        if self._after is not None or read_head(store).tip.height < request.height:
            return
        for key, more in _list_history(store, request.height, request.after):
            rows += more
            size += sum(len(data) for _, data in more)
            if size >= PIECE_BYTES:
                last = key
                break
        self._context.send([peer], wire.History(request.after, tuple(rows), last))

    def take(self, message: wire.History) -> None:
        store = self._context.store
        if message.after != self._after:
            return
        store.writes.update([row for row in message.rows if _is_new(store, row[0])])
        self._after, self._unanswered = message.last, 0
        if message.last is not None:
            CURSOR.put(store, b"", message.last)
            return
        CURSOR.delete(store, b"")
        first = read_first_height(store)
        while has_active_block(store, first - 1):
            first -= 1
        FIRST_HEIGHT.put(store, b"", first)
