"""The target: the number that a block's hash must not pass. It is adjusted to keep blocks at a steady pace.

Its compact form (`bits`) and its arithmetic are Bitcoin's. But the supply of nonces jumps whenever a task
starts or ends, so the target is set at every block, from only the last few.
"""

from collections.abc import Sequence
from itertools import pairwise

from chain.ledger.types.records import BlockIndexEntry
from chain.params import Params

# No gap between blocks counts as more than this many intervals, for the target or for the chain's clock.
MAX_GAP_INTERVALS = 4
# One adjustment scales the target by at most this factor, as in Bitcoin.
_MAX_STEP = 4


def expand_bits(bits: int) -> int:
    """The target that `bits` stands for: one byte of length, and then the target's first three bytes."""
    size, mantissa = bits >> 24, bits & 0x7FFFFF
    return mantissa << 8 * (size - 3) if size >= 3 else mantissa >> 8 * (3 - size)


def compact_target(target: int) -> int:
    # One spare bit, because Bitcoin's mantissa has a sign.
    size = (target.bit_length() + 8) // 8
    mantissa = target >> 8 * (size - 3) if size >= 3 else target << 8 * (3 - size)
    return size << 24 | mantissa


def compute_work(bits: int) -> int:
    """How many hashes it takes, on average, to meet this target."""
    return (1 << 256) // (expand_bits(bits) + 1)


def retarget(bits: int, actual_span: int, wanted_span: int, easiest_bits: int) -> int:
    span = min(max(actual_span, wanted_span // _MAX_STEP), wanted_span * _MAX_STEP)
    return compact_target(max(min(expand_bits(bits) * span // wanted_span, expand_bits(easiest_bits)), 1))


def cap_gap(params: Params, gap_ms: int) -> int:
    return min(gap_ms, MAX_GAP_INTERVALS * params.block_interval_ms)


def find_wanted_gap_ms(params: Params, parent: BlockIndexEntry) -> int:
    return params.client_block_interval_ms if parent.is_from_client_task else params.block_interval_ms


def compute_next_bits(params: Params, recent: Sequence[BlockIndexEntry]) -> int:
    """The target for the next block: the recent mean, scaled by how slowly the recent blocks came."""
    window = recent[-params.retarget_blocks - 1 :]
    gaps = [cap_gap(params, later.time_ms - earlier.time_ms) for earlier, later in pairwise(window)]
    mean_target = sum(expand_bits(index_entry.bits) for index_entry in window[1:]) // len(gaps)
    wanted_span = sum(find_wanted_gap_ms(params, index_entry) for index_entry in window[:-1])
    return retarget(compact_target(mean_target), sum(gaps), wanted_span, params.easiest_bits)


def count_overdue_quarters(params: Params, parent: BlockIndexEntry, time_ms: int) -> int:
    """How late a block is, in quarter intervals. The count reaches 1 at one and a half intervals."""
    return max(4 * (time_ms - parent.time_ms) // find_wanted_gap_ms(params, parent) - 5, 0)


def compute_bits(params: Params, parent: BlockIndexEntry, time_ms: int) -> int:
    """The target for a block of this date. It doubles for each quarter interval that the block is overdue.

    The end of a task can take nearly all nonces away. The chain would then stall, since the target is
    otherwise adjusted only by a new block.
    """
    doublings = min(count_overdue_quarters(params, parent, time_ms), 256)
    return compact_target(min(expand_bits(parent.next_bits) << doublings, expand_bits(params.easiest_bits)))
