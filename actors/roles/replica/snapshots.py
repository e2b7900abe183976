"""Snapshots: the ledger's state after a final block, in pieces that can be checked one at a time.

Each piece names the hash of the next, and a checkpoint's `state_hash` is that of the first. So whoever trusts
the checkpoint knows which piece it needs, and stores no byte that is not part of the state.

A snapshot holds only what the rules read. Closed tasks and the index of old blocks are history, which grows
for ever, and of which each site keeps what it likes.
"""

from collections.abc import Iterator

import msgspec

from actors.core.wire import Checkpoint
from chain.codec import Hash, Record, decode, encode
from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.state.accounts import compute_accounts
from chain.ledger.state.tables import (
    BLOCK_INDEX,
    CLOSED_TASKS,
    HEAD,
    LEDGER_TABLES,
    TASK_VERSIONS,
    height_key,
    read_head,
)
from chain.storage import Overlay, ReadableStore, Table

PIECE_BYTES = 512 << 10
# Besides the base.
MAX_SNAPSHOTS = 8
HISTORY_TABLES = (BLOCK_INDEX, CLOSED_TASKS, TASK_VERSIONS)
LIVE_TABLES = tuple(table for table in LEDGER_TABLES if table not in HISTORY_TABLES)

Row = tuple[bytes, bytes]


class Piece(Record, frozen=True):
    """Some of a state's keys, with their values."""

    next: Hash | None
    rows: tuple[Row, ...]


# By the snapshot's hash and the piece's own.
PIECES = Table(b"P", Piece)
# The snapshots that are whole, by height and hash.
SNAPSHOTS = Table(b"S", Checkpoint)
# The snapshot from which a store is verified, once it lacks older blocks.
BASE = Table(b"A", Checkpoint)


def hash_piece(data: bytes) -> bytes:
    return hash_of("snapshot", data)


def _list_live_rows(state: ReadableStore) -> Iterator[Row]:
    for table in LIVE_TABLES:
        yield from state.scan(table.prefix)
    head = read_head(state)
    # A poll may yet open on any block since the last checkpoint.
    for height in range(head.checkpoint_height, head.tip.height + 1):
        key = BLOCK_INDEX.prefix + height_key(height)
        yield key, state.get(key) or b""


def cut_pieces(state: ReadableStore) -> tuple[Checkpoint, dict[bytes, bytes]]:
    """A state's checkpoint, and its encoded pieces by their hashes."""
    groups, size = [list[Row]()], 0
    for key, value in _list_live_rows(state):
        if size >= PIECE_BYTES:
            groups.append([])
            size = 0
        groups[-1].append((key, value))
        size += len(key) + len(value)
    pieces, following = {}, b""
    for rows in reversed(groups):
        data = encode(Piece(following or None, tuple(rows)))
        following = hash_piece(data)
        pieces[following] = data
    tip = read_head(state).tip
    return Checkpoint(tip.height, tip.hash, following), pieces


def find_piece(store: ReadableStore, state_hash: bytes, piece_hash: bytes) -> bytes | None:
    return store.get(PIECES.prefix + state_hash + piece_hash)


def put_piece(store: Overlay, state_hash: bytes, piece_hash: bytes, data: bytes) -> None:
    store.writes[PIECES.prefix + state_hash + piece_hash] = data


def find_next(data: bytes) -> bytes | None:
    """The hash of the piece after this one. If the checkpoint names nonsense, `read_rows` will say so."""
    try:
        return decode(Piece, data).next
    except Invalid:
        return None


def read_rows(store: ReadableStore, checkpoint: Checkpoint) -> Iterator[Row]:
    piece_hash: bytes | None = checkpoint.state_hash
    while piece_hash:
        data = find_piece(store, checkpoint.state_hash, piece_hash) or b""
        require(hash_piece(data) == piece_hash, Reason.BAD_STATE, "a piece of its snapshot is damaged")
        piece = decode(Piece, data)
        yield from piece.rows
        piece_hash = piece.next


def _make_key(checkpoint: Checkpoint) -> bytes:
    return checkpoint.height.to_bytes(8, "big") + checkpoint.state_hash


def has_snapshot(store: ReadableStore, checkpoint: Checkpoint) -> bool:
    return SNAPSHOTS.get(store, _make_key(checkpoint)) == checkpoint


def has_room_for(store: ReadableStore, checkpoint: Checkpoint) -> bool:
    """Whether it is new, and would not push out a later one, which would then be fetched again."""
    later = [it for it in SNAPSHOTS.values(store) if it.height >= checkpoint.height]
    return checkpoint not in later and len(set(later) - {BASE.get(store, b"")}) < MAX_SNAPSHOTS


def open_snapshot(store: ReadableStore, checkpoint: Checkpoint) -> Overlay:
    """The state that a stored snapshot holds, if it is one that its checkpoint's block could have left."""
    state = Overlay()
    state.writes.update(read_rows(store, checkpoint))
    try:
        is_canonical = HEAD.get(state, b"") is not None and cut_pieces(state)[0] == checkpoint
        require(is_canonical, Reason.BAD_STATE, "the snapshot is not the state after its checkpoint's block")
        require(compute_accounts(state).is_balanced, Reason.UNBALANCED)
    except msgspec.DecodeError as error:
        raise Invalid(Reason.MALFORMED, str(error)) from None
    return state


def save_snapshot(store: Overlay, state: ReadableStore) -> Checkpoint:
    checkpoint, pieces = cut_pieces(state)
    if not has_snapshot(store, checkpoint):
        for piece_hash, data in pieces.items():
            put_piece(store, checkpoint.state_hash, piece_hash, data)
        note_snapshot(store, checkpoint)
    return checkpoint


def note_snapshot(store: Overlay, checkpoint: Checkpoint) -> None:
    """Record that all its pieces are stored. The oldest of the others makes way."""
    SNAPSHOTS.put(store, _make_key(checkpoint), checkpoint)
    spare = [it for it in SNAPSHOTS.values(store) if it not in (checkpoint, BASE.get(store, b""))]
    for old in spare[: max(len(spare) + 1 - MAX_SNAPSHOTS, 0)]:
        drop_snapshot(store, old)


def drop_snapshot(store: Overlay, checkpoint: Checkpoint) -> None:
    SNAPSHOTS.delete(store, _make_key(checkpoint))
    erase(store, PIECES.prefix + checkpoint.state_hash)


def erase(store: Overlay, prefix: bytes) -> None:
    store.writes.update(dict.fromkeys([key for key, _ in store.scan(prefix)]))
