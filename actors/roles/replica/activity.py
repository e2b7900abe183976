"""What the chain's blocks say of one task. No index leads to them, so every search here has a bound."""

from actors.roles.replica.chain_store import BLOCKS, HEIGHTS, read_active_block, read_block
from chain.codec import Record, encode
from chain.ledger.state.tables import BLOCK_INDEX, UPGRADES, height_key, read_head
from chain.ledger.types.block import VerifiedBlock
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import ChargeForTask, MessageHistory
from chain.storage import ReadableStore
from chain.task.history.task_state import TaskState

MAX_ACTIVITY_BLOCKS = 400
# Searching a block's bytes costs a small part of what decoding it does.
MAX_SEARCHED_BLOCKS = 20_000
# So many blocks at each end of a long task are all read, since its phases change there.
_END_BLOCKS = 50


class WinningIteration(Record, frozen=True):
    """The iteration that mined a block."""

    miner: bytes
    iteration: int
    loss: float


class BlockActivity(Record, frozen=True):
    """What one block holds of a task."""

    height: int
    hash: bytes
    time_ms: int
    # The types of its transactions in this block.
    transactions: tuple[str, ...]
    task_state: TaskState | None
    win: WinningIteration | None


def find_first_height(store: ReadableStore, task: TaskRecord) -> int | None:
    """The height of a task's payment. The first rules did not keep it for one that never had workers."""
    if task.is_standing:
        return task.term.height
    if task.contract:
        return task.contract.height
    if task.assignment:
        return HEIGHTS.get(store, task.assignment.seed)
    return task.draw.seed.height if task.draw and task.draw.seed else None


def read_activity(store: ReadableStore, task: TaskRecord) -> list[BlockActivity]:
    """The blocks that concern a task, oldest first.

    For a long task they are an even sample, and for a term of the standing task only its latest.
    """
    tip = read_head(store).tip.height
    first = max(task.term.height, 1) if task.is_standing else find_first_height(store, task)
    if first is None:
        return []
    last = _find_end(store, task.id, first, tip) if task.phase == "closed" else tip
    first = max(first, last - MAX_ACTIVITY_BLOCKS + 1) if task.is_standing else first
    blocks = (read_active_block(store, height) for height in _sample_heights(first, last))
    traces = (_trace_block(stored, task.id) for stored in blocks if stored)
    return [trace for trace in traces if trace.transactions or trace.win]


def _find_end(store: ReadableStore, task_id: bytes, first: int, tip: int) -> int:
    """The height of a closed task's charge, or the tip if it lies too far on.

    The ledger closes some tasks with no charge. Those end at the last block that names them.
    """
    charge, named, stop = ChargeForTask(task_id), first, min(tip + 1, first + MAX_SEARCHED_BLOCKS)
    needle = encode(charge)
    for height in range(first, stop):
        # An upgrade pays out every task that is open.
        if height > first and store.get(UPGRADES.prefix + height_key(height)):
            return height
        index_entry = BLOCK_INDEX.get(store, height_key(height))
        data = (store.get(BLOCKS.prefix + index_entry.hash) if index_entry else None) or b""
        named = height if task_id in data else named
        if index_entry and needle in data:
            stored = read_block(store, index_entry.hash)
            if stored and any(it.body.payload == charge for it in stored.block.transactions):
                return height
    may_go_on = stop <= tip and named > first + MAX_SEARCHED_BLOCKS // 2
    return tip if may_go_on else named


def _sample_heights(first: int, last: int) -> list[int]:
    heights = range(first, last + 1)
    if len(heights) <= MAX_ACTIVITY_BLOCKS:
        return list(heights)
    middle = heights[_END_BLOCKS:-_END_BLOCKS]
    stride = -(-len(middle) // (MAX_ACTIVITY_BLOCKS - 2 * _END_BLOCKS))
    return [*heights[:_END_BLOCKS], *middle[::stride], *heights[-_END_BLOCKS:]]


def _trace_block(stored: VerifiedBlock, task_id: bytes) -> BlockActivity:
    block, lucky = stored.block, stored.block.work.lucky
    payloads = [
        it.body.payload for it in block.transactions if getattr(it.body.payload, "task", it.id) == task_id
    ]
    task_states = [payload.seal.task_state for payload in payloads if isinstance(payload, MessageHistory)]
    return BlockActivity(
        height=block.height,
        hash=block.hash,
        time_ms=block.header.zero_nonce.time_ms,
        transactions=tuple(str(payload.__struct_config__.tag) for payload in payloads),
        task_state=task_states[-1] if task_states else None,
        win=WinningIteration(lucky.signer, lucky.body.number, lucky.body.loss)
        if block.work.task == task_id
        else None,
    )
