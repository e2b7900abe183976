"""Verified blocks with their undo data, and the state of the chain with most work."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

from actors.core.wire import Checkpoint
from actors.roles.replica import snapshots
from chain.codec import decode_stored, encode
from chain.errors import Invalid, Reason, require
from chain.ledger.genesis import decode_genesis, make_genesis_state
from chain.ledger.state.ledger import Rulebook
from chain.ledger.state.tables import BLOCK_INDEX, HEAD, height_key, read_head, read_rules_version
from chain.ledger.transition import is_better_chain
from chain.ledger.types.block import VerifiedBlock, peek_block_version
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.records import ChainHead
from chain.ledger.versions import RULEBOOK
from chain.storage import Change, Overlay, ReadableStore, Table

# Ledger tables have lower-case prefixes, and all else that a replica stores has capitals.
GENESIS = Table(b"G", Genesis)
# Read them with `read_block`, which knows each version's layout.
BLOCKS = Table(b"B", VerifiedBlock)
# Each block's undo data, and its height, by its hash.
CHANGES = Table(b"D", tuple[Change, ...])
HEIGHTS = Table(b"I", int)
FINAL_HEIGHT = Table(b"F", int)
# From this height on, no block is missing. A store that has them all has no entry.
FIRST_HEIGHT = Table(b"E", int)

MISSES_CHECKPOINT = "it does not pass through the invite's checkpoint"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reorganisation:
    """The way from one tip to another: the blocks to undo and those to apply, both oldest first.

    When a block simply extends the tip, nothing is undone.
    """

    undone: list[VerifiedBlock]
    applied: list[VerifiedBlock]


def read_genesis(store: ReadableStore) -> Genesis | None:
    data = store.get(GENESIS.prefix)
    return None if data is None else decode_genesis(data)


def read_block(
    store: ReadableStore, block_hash: bytes, rulebook: Rulebook = RULEBOOK
) -> VerifiedBlock | None:
    data = store.get(BLOCKS.prefix + block_hash)
    return None if data is None else decode_stored(rulebook.find(peek_block_version(data)).block_type, data)


def read_active_block(
    store: ReadableStore, height: int, rulebook: Rulebook = RULEBOOK
) -> VerifiedBlock | None:
    index_entry = BLOCK_INDEX.get(store, height_key(height))
    return read_block(store, index_entry.hash, rulebook) if index_entry else None


def has_active_block(store: ReadableStore, height: int) -> bool:
    index_entry = BLOCK_INDEX.get(store, height_key(height))
    return index_entry is not None and store.get(BLOCKS.prefix + index_entry.hash) is not None


def read_first_height(store: ReadableStore) -> int:
    return FIRST_HEIGHT.get(store, b"") or 1


class ChainStore:
    """A replica's blocks, on all branches, and the ledger's state at the best tip.

    Only that one state is stored. Any other is reached by undoing and redoing the blocks' recorded changes.
    """

    def __init__(
        self, rulebook: Rulebook, genesis: Genesis, store: Overlay, trusted: Checkpoint | None = None
    ) -> None:
        """The chain must pass through the `trusted` checkpoint, unless it is final beyond it already."""
        self._rulebook, self._store, self._trusted = rulebook, store, trusted
        if HEAD.get(store, b"") is None:
            store.writes.update(make_genesis_state(genesis).writes)
            GENESIS.put(store, b"", genesis)
        is_ours = store.get(GENESIS.prefix) == encode(genesis)
        require(is_ours, Reason.WRONG_NETWORK, "the store holds the chain of another genesis block")
        self.head = read_head(store)
        self._genesis_hash = genesis.hash
        # The highest checkpoint that this replica has seen. It stands even if a fork drops the votes for it.
        self.final_height = FINAL_HEIGHT.get(store, b"") or 0

    def has_passed(self, checkpoint: Checkpoint) -> bool:
        is_active = self.find_active_hash(checkpoint.height) == checkpoint.block
        return is_active or self.final_height >= checkpoint.height

    def is_behind(self, head: ChainHead) -> bool:
        return is_better_chain(head, self.head) or head.checkpoint_height > self.final_height

    def find_any_height(self, block_hash: bytes) -> int | None:
        return 0 if block_hash == self._genesis_hash else HEIGHTS.get(self._store, block_hash)

    def has_block(self, block_hash: bytes) -> bool:
        return self.find_any_height(block_hash) is not None

    def find_active_hash(self, height: int) -> bytes | None:
        index_entry = BLOCK_INDEX.get(self._store, height_key(height))
        return index_entry.hash if index_entry else None

    def find_height(self, block_hash: bytes) -> int | None:
        """Only for a block on the active chain."""
        if block_hash == self._genesis_hash:
            return 0
        height = HEIGHTS.get(self._store, block_hash)
        return height if height is not None and self.find_active_hash(height) == block_hash else None

    def list_active(self, first_height: int) -> Iterator[VerifiedBlock]:
        for height in range(first_height, self.head.tip.height + 1):
            if stored := read_active_block(self._store, height, self._rulebook):
                yield stored

    def make_locator(self) -> tuple[bytes, ...]:
        """Hashes from the tip back to genesis in growing strides, from which a peer finds the fork point."""
        tip = self.head.tip.height
        strides = {max(tip + 1 - (1 << power), 0) for power in range(33)}
        # A stride could jump over all the blocks that a pruned peer has left.
        heights = sorted(strides | {self.final_height}, reverse=True)
        return tuple(filter(None, map(self.find_active_hash, heights)))

    def open_state(self, block_hash: bytes) -> ReadableStore:
        """The state after a stored block. It is good until the tip next moves."""
        return self._store if block_hash == self.head.tip.hash else self._travel(self._find_path(block_hash))

    def make_snapshot(self) -> Checkpoint | None:
        """Store the state after the last final block, which is the oldest that the undo data can reach.

        The first rules read closed tasks, which a snapshot lacks. So the block must be of the newest rules.
        """
        block_hash = self.find_active_hash(self.final_height)
        if not self.final_height or block_hash is None:
            return None
        state = self.open_state(block_hash)
        is_current = self._rulebook.find(read_rules_version(state)) is self._rulebook.current
        return snapshots.save_snapshot(self._store, state) if is_current else None

    def start_from(self, checkpoint: Checkpoint) -> None:
        """Replace the ledger's state with a stored snapshot's. Of the old chain, what was final stays."""
        store, state = self._store, snapshots.open_snapshot(self._store, checkpoint)
        self._rulebook.find(read_rules_version(state))
        final_hash = self.find_active_hash(self.final_height) or self._genesis_hash
        store.writes.update(self._travel(self._find_path(final_hash)).writes)
        for block_hash in CHANGES.list_keys(store):
            for table in (BLOCKS, HEIGHTS, CHANGES):
                table.delete(store, block_hash)
        for live_table in snapshots.LIVE_TABLES:
            snapshots.erase(store, live_table.prefix)
        store.writes.update(state.writes)
        for _, entry in BLOCK_INDEX.items(state):
            HEIGHTS.put(store, entry.hash, entry.height)
        snapshots.BASE.put(store, b"", checkpoint)
        FIRST_HEIGHT.put(store, b"", checkpoint.height + 1)
        FINAL_HEIGHT.put(store, b"", checkpoint.height)
        self.head, self.final_height = read_head(store), checkpoint.height

    def _find_path(self, block_hash: bytes) -> Reorganisation:
        branch: list[VerifiedBlock] = []
        if block_hash == self.head.tip.hash:
            return Reorganisation([], branch)
        while (fork_height := self.find_height(block_hash)) is None:
            stored = read_block(self._store, block_hash, self._rulebook)
            if stored is None:
                raise Invalid(Reason.UNKNOWN_PARENT)
            branch.append(stored)
            block_hash = stored.block.parent
        # However much work such a fork has (the paper's "Long-range attacks").
        require(fork_height >= self.final_height, Reason.BELOW_CHECKPOINT)
        return Reorganisation(list(self.list_active(fork_height + 1)), branch[::-1])

    def _travel(self, path: Reorganisation) -> Overlay:
        state = Overlay(self._store)
        for stored in reversed(path.undone):
            state.undo(self._read_changes(stored))
        for stored in path.applied:
            state.redo(self._read_changes(stored))
        return state

    def _read_changes(self, stored: VerifiedBlock) -> tuple[Change, ...]:
        changes = CHANGES.get(self._store, stored.block.hash)
        if changes is None:
            raise Invalid(Reason.BELOW_CHECKPOINT)
        return changes

    def add_block(self, verified: VerifiedBlock, changes: tuple[Change, ...]) -> Reorganisation | None:
        """Store a valid block, and follow it if its chain has most work, or has made a rival block final."""
        goal = self._trusted if self._trusted and not self.has_passed(self._trusted) else None
        is_goal = goal is not None and verified.block.height == goal.height
        if goal and is_goal:
            require(verified.block.hash == goal.block, Reason.BELOW_CHECKPOINT, MISSES_CHECKPOINT)
        path = self._find_path(verified.block.parent)
        state = self._travel(path)
        state.redo(changes)
        BLOCKS.put(self._store, verified.block.hash, verified)
        HEIGHTS.put(self._store, verified.block.hash, verified.block.height)
        CHANGES.put(self._store, verified.block.hash, changes)
        head = read_head(state)
        # Short of the trusted checkpoint nothing is final, or old keys could lock a newcomer into their fork.
        final_height = 0 if goal else head.checkpoint_height
        if not (is_goal or is_better_chain(head, self.head) or self._lacks_checkpoint(state, final_height)):
            self._finalise(final_height)
            return None
        self._store.writes.update(state.writes)
        self.head = head
        self._finalise(head.tip.height if is_goal else final_height)
        if is_goal and self.make_snapshot() != goal:
            logger.warning("the invite's snapshot is not the state that the blocks give, which stands")
        return Reorganisation(path.undone, [*path.applied, verified])

    def _lacks_checkpoint(self, branch: ReadableStore, height: int) -> bool:
        """Whether a branch's final block is off the active chain, so that its followers can never come over.

        Merely holding the votes wins nothing, or a validator could keep its own back to undo blocks later.
        """
        index_entry = BLOCK_INDEX.get(branch, height_key(height))
        return index_entry is not None and index_entry.hash != self.find_active_hash(height)

    def _finalise(self, height: int) -> None:
        """Drop the undo data up to a checkpoint, since those blocks can never be undone."""
        for block_hash in filter(None, map(self.find_active_hash, range(self.final_height + 1, height + 1))):
            CHANGES.delete(self._store, block_hash)
        if height > self.final_height:
            self.final_height = height
            FINAL_HEIGHT.put(self._store, b"", height)
