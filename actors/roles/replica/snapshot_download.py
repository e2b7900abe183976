"""Fetching one snapshot, piece by piece, from whoever has it. A restart loses no piece."""

from collections.abc import Sequence

from actors.core import wire
from actors.core.context import Context
from actors.roles.replica import snapshots
from actors.roles.replica.catching_up import DISTRUST, PATIENCE
from chain.codec import Hash, Record
from chain.errors import Reason, require
from chain.storage import Table


class _Progress(Record, frozen=True):
    """The snapshot that is on its way, and the first piece that it lacks."""

    checkpoint: wire.Checkpoint
    piece: Hash


PROGRESS = Table(b"Q", _Progress)


class SnapshotDownload:
    """It stays with one source for as long as that answers."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._progress = PROGRESS.get(context.store, b"")
        self._source: bytes | None = None
        self._is_asked, self._until_ms = False, 0
        # Those who lacked it or were silent, and when they may be asked again.
        self._failed: dict[bytes, int] = {}

    def aim_at(self, checkpoint: wire.Checkpoint | None) -> None:
        """What has come of any other snapshot is dropped."""
        store, old = self._context.store, self._progress and self._progress.checkpoint
        if checkpoint == old:
            return
        if old and all(it.state_hash != old.state_hash for it in snapshots.SNAPSHOTS.values(store)):
            snapshots.drop_snapshot(store, old)
        self._source, self._is_asked, self._failed = None, False, {}
        self._save(_Progress(checkpoint, checkpoint.state_hash) if checkpoint else None)

    def _save(self, progress: _Progress | None) -> None:
        self._progress = progress
        if progress:
            PROGRESS.put(self._context.store, b"", progress)
        else:
            PROGRESS.delete(self._context.store, b"")

    def have_all_failed(self, sources: Sequence[bytes]) -> bool:
        return bool(sources) and all(source in self._failed for source in sources)

    def ask(self, sources: Sequence[bytes]) -> None:
        context, progress = self._context, self._progress
        if progress is None or (self._is_asked and not context.has_reached(self._until_ms)):
            return
        if self._is_asked:
            self._drop_source()
        self._failed = {node: due_ms for node, due_ms in self._failed.items() if node in sources}
        ranked = sorted(sources, key=lambda node: (self._failed.get(node, 0), node != self._source))
        if ranked and context.has_reached(self._failed.get(ranked[0], 0)):
            self._source, self._is_asked = ranked[0], True
            self._until_ms = context.now_ms + PATIENCE * context.params.probe_ms
            context.wake_at(self._until_ms)
            context.send(ranked[:1], wire.WantPiece(progress.checkpoint.state_hash, progress.piece))

    def _drop_source(self) -> None:
        """It gets a second chance soon, since it may be copying the snapshot from its own peer just now."""
        if self._source:
            probes = DISTRUST if self._source in self._failed else 1
            self._failed[self._source] = self._context.now_ms + probes * self._context.params.probe_ms
        self._source, self._is_asked = None, False

    def take(self, sender: bytes, message: wire.SnapshotPiece) -> None:
        """A false piece raises `Invalid`."""
        store, progress = self._context.store, self._progress
        if progress is None or message.hash != progress.piece:
            return
        if snapshots.hash_piece(message.data) != progress.piece:
            if sender == self._source:
                self._drop_source()
            require(not message.data, Reason.BAD_STATE, "a piece of a snapshot is not the one that it names")
            return
        following = snapshots.find_next(message.data)
        snapshots.put_piece(store, progress.checkpoint.state_hash, progress.piece, message.data)
        self._is_asked = False
        self._failed.pop(sender, None)
        self._save(_Progress(progress.checkpoint, following) if following else None)
        if following is None:
            snapshots.note_snapshot(store, progress.checkpoint)
