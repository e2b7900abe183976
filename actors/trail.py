"""What the chain's blocks say of one task. No index leads to them, so every search here has a bound."""

from actors.replica.chain_store import BLOCKS, HEIGHTS, read_active_block
from actors.wire import VerifiedBlock
from chain.codec import Record, encode
from chain.ledger.state import STAMPS, Source, height_key, read_head
from chain.ledger.task_record import TaskRecord
from chain.ledger.transactions import ChargeForTask, MessageHistory
from chain.task.roll import Roll

MAX_TRAIL_BLOCKS = 400
# Searching a block's bytes costs a small part of what decoding it does.
MAX_SEARCHED_BLOCKS = 20_000
# So many blocks at each end of a long task are all read, since its phases change there.
_END_BLOCKS = 50


class Win(Record, frozen=True):
    """The iteration that mined a block."""

    miner: bytes
    iteration: int
    loss: float


class Trace(Record, frozen=True):
    """What one block holds of a task."""

    height: int
    hash: bytes
    time_ms: int
    # The types of its transactions in this block.
    transactions: tuple[str, ...]
    roll: Roll | None
    win: Win | None


def find_first_height(store: Source, task: TaskRecord) -> int | None:
    """Of its definition block. The ledger forgets it for a task that closed without ever having workers."""
    if task.assignment:
        return HEIGHTS.get(store, task.assignment.seed)
    return task.draw.seed.height if task.draw and task.draw.seed else None


def read_trail(store: Source, task: TaskRecord) -> list[Trace]:
    """Oldest first. Of a long task, an even sample; of the standing task, the latest blocks."""
    tip = read_head(store).tip.height
    first = max(tip - MAX_TRAIL_BLOCKS + 1, 1) if task.is_standing else find_first_height(store, task)
    if first is None:
        return []
    last = _find_charge(store, task.id, first, tip) if task.phase == "closed" else tip
    blocks = (read_active_block(store, height) for height in _sample_heights(first, last))
    traces = (_trace_block(stored, task.id) for stored in blocks if stored)
    return [trace for trace in traces if trace.transactions or trace.win]


def _find_charge(store: Source, task_id: bytes, first: int, tip: int) -> int:
    """The height at which a task was paid out, or the tip if that lies too far on."""
    charge = ChargeForTask(task_id)
    needle = encode(charge)
    for height in range(first, min(tip, first + MAX_SEARCHED_BLOCKS)):
        stamp = STAMPS.get(store, height_key(height))
        if stamp and needle in (store.get(BLOCKS.prefix + stamp.hash) or b""):
            stored = BLOCKS.get(store, stamp.hash)
            if stored and any(it.body.payload == charge for it in stored.block.transactions):
                return height
    return tip


def _sample_heights(first: int, last: int) -> list[int]:
    heights = range(first, last + 1)
    if len(heights) <= MAX_TRAIL_BLOCKS:
        return list(heights)
    middle = heights[_END_BLOCKS:-_END_BLOCKS]
    stride = -(-len(middle) // (MAX_TRAIL_BLOCKS - 2 * _END_BLOCKS))
    return [*heights[:_END_BLOCKS], *middle[::stride], *heights[-_END_BLOCKS:]]


def _trace_block(stored: VerifiedBlock, task_id: bytes) -> Trace:
    block, lucky = stored.block, stored.block.work.lucky
    payloads = [
        it.body.payload for it in block.transactions if getattr(it.body.payload, "task", it.id) == task_id
    ]
    rolls = [payload.seal.roll for payload in payloads if isinstance(payload, MessageHistory)]
    return Trace(
        height=block.height,
        hash=block.hash,
        time_ms=block.header.zero_nonce.time_ms,
        transactions=tuple(str(payload.__struct_config__.tag) for payload in payloads),
        roll=rolls[-1] if rolls else None,
        win=Win(lucky.signer, lucky.body.number, lucky.body.loss) if block.work.task == task_id else None,
    )
