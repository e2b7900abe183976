"""Dropping old blocks and closed tasks, except for the home's own. No rule reads them."""

from collections.abc import Set
from itertools import takewhile

from actors.roles.replica import snapshots
from actors.roles.replica.activity import find_first_height
from actors.roles.replica.chain_store import (
    BLOCKS,
    CHANGES,
    FIRST_HEIGHT,
    HEIGHTS,
    ChainStore,
    read_active_block,
    read_block,
    read_first_height,
)
from chain.codec import Record
from chain.ledger.state.tables import (
    BLOCK_INDEX,
    CLOSED_TASKS,
    OPEN_TASKS,
    TASK_VERSIONS,
    height_key,
    read_head,
)
from chain.ledger.types.block import Block
from chain.ledger.types.task_record import TaskRecord
from chain.storage import Overlay, ReadableStore

# A running replica answers nobody while it prunes, so it looks at only this many blocks at a time.
_BATCH_BLOCKS = 2_000


class PruneOrder(Record, frozen=True):
    """What an operator wants kept."""

    # Blocks from this time on stay, with the tasks that began in them and the snapshots that need them.
    since_ms: int
    # The tasks that any of these paid for or sat in stay, with the blocks that concern those tasks.
    nodes: tuple[bytes, ...]
    # So do the blocks in which these pay or are paid.
    wallets: tuple[bytes, ...]


class PruneReport(Record, frozen=True):
    """What one batch dropped."""

    blocks: int = 0
    tasks: int = 0
    # Invites that name one of these no longer work at this site.
    snapshots: int = 0
    # From here on no block is missing.
    first_height: int = 1
    is_done: bool = True


def prune_store(chain: ChainStore, store: Overlay, order: PruneOrder) -> PruneReport:
    """The state after the last final block becomes the base, from which the store is verified."""
    first = read_first_height(store)
    old = [
        it
        for it in range(first, min(first + _BATCH_BLOCKS, chain.final_height + 1))
        if _is_old(store, it, order)
    ]
    base = chain.make_snapshot() if old else None
    if base is None:
        return PruneReport(_drop_side_branches(chain, store), first_height=first)
    snapshots.BASE.put(store, b"", base)
    FIRST_HEIGHT.put(store, b"", old[-1] + 1)
    stale = [it for it in snapshots.SNAPSHOTS.values(store) if it.height < old[-1]]
    for checkpoint in stale:
        snapshots.drop_snapshot(store, checkpoint)
    own = _list_own_tasks(store, {*order.nodes, *order.wallets})
    final = chain.open_state(base.block)
    tasks = _drop_tasks(store, final, own, old[-1])
    blocks = _drop_blocks(store, old, own, set(order.wallets))
    _drop_index(store, min(old[-1], read_head(final).checkpoint_height))
    return PruneReport(blocks, tasks, len(stale), old[-1] + 1, is_done=False)


def _is_old(store: ReadableStore, height: int, order: PruneOrder) -> bool:
    entry = BLOCK_INDEX.get(store, height_key(height))
    return entry is not None and entry.time_ms < order.since_ms


def _list_own_tasks(store: ReadableStore, nodes: Set[bytes]) -> list[TaskRecord]:
    """The standing task's terms are nobody's own: a site that sits in each would never drop a block."""
    tasks = (task for table in (OPEN_TASKS, CLOSED_TASKS) for _, task in table.items(store))
    return [task for task in tasks if not task.is_standing and not nodes.isdisjoint(task.parties)]


def _drop_tasks(store: Overlay, final: ReadableStore, own: list[TaskRecord], height: int) -> int:
    """Only those that are closed in the final state, since a fork could open any other again."""
    kept = {task.id for task in own} | {task.contract.notaries for task in own if task.contract}
    dropped = [
        task_id
        for task_id, task in CLOSED_TASKS.items(final)
        if task_id not in kept and (find_first_height(store, task) or 0) <= height
    ]
    for task_id in dropped:
        CLOSED_TASKS.delete(store, task_id)
        TASK_VERSIONS.delete(store, task_id)
    return len(dropped)


def _drop_blocks(store: Overlay, heights: list[int], own: list[TaskRecord], wallets: Set[bytes]) -> int:
    # Under the first rules, a task's seed block is all that says when it began.
    wanted = {
        *wallets,
        *(task.id for task in own),
        *(task.assignment.seed for task in own if task.assignment),
    }
    blocks = filter(None, (read_active_block(store, height) for height in heights))
    dropped = [it.block.hash for it in blocks if wanted.isdisjoint(_list_subjects(it.block))]
    for block_hash in dropped:
        BLOCKS.delete(store, block_hash)
    return len(dropped)


def _list_subjects(block: Block) -> set[bytes]:
    """The IDs of the block and of the tasks, payers and payees in it."""
    subjects = {block.hash, block.work.task}
    for transaction in block.transactions:
        subjects |= {transaction.signer, getattr(transaction.body.payload, "task", transaction.id)}
        subjects |= {output.owner for output in transaction.body.outputs}
    return subjects


def _drop_index(store: Overlay, below: int) -> None:
    """Rules may read it from the last checkpoint on. The genesis block's entry stays, to end locators."""
    entries = takewhile(lambda it: it.height < below, (entry for _, entry in BLOCK_INDEX.items(store)))
    for entry in [it for it in entries if it.height and store.get(BLOCKS.prefix + it.hash) is None]:
        BLOCK_INDEX.delete(store, height_key(entry.height))
        HEIGHTS.delete(store, entry.hash)


def _drop_side_branches(chain: ChainStore, store: Overlay) -> int:
    """Those that fork below the last final block. Parents come first, so that each branch goes whole."""
    aside = sorted(
        (height, block_hash)
        for block_hash, height in HEIGHTS.items(store)
        if chain.find_active_hash(height) != block_hash
    )
    dropped = 0
    for height, block_hash in aside:
        stored = read_block(store, block_hash)
        if height <= chain.final_height or stored is None or not chain.has_block(stored.block.parent):
            for table in (BLOCKS, HEIGHTS, CHANGES):
                table.delete(store, block_hash)
            dropped += 1
    return dropped
