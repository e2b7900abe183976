from itertools import count
from random import Random
from statistics import mean, median

import pytest
from msgspec.structs import replace

from chain.ledger.rules.difficulty import (
    compact_target,
    compute_bits,
    compute_next_bits,
    compute_work,
    expand_bits,
    retarget,
)
from chain.ledger.types.records import BlockIndexEntry
from chain.params import LOCAL
from tests.chain.crypto.vectors import for_each_vector

HARD = 0x1F010000


@for_each_vector("retarget.json")
def test_retarget_vectors(case):
    span = case["last_time"] - case["first_time"]
    assert retarget(int(case["bits"], 16), span, 1_209_600, 0x1D00FFFF) == int(case["next_bits"], 16)


@pytest.mark.parametrize(
    ("bits", "target"),
    [
        (0x01120000, 0x12),
        (0x017F0000, 0x7F),
        (0x02008000, 0x80),
        (0x05009234, 0x92340000),
        (0x1D00FFFF, 0xFFFF << 208),
    ],
)
def test_compact_form(bits, target):
    assert (expand_bits(bits), compact_target(target)) == (target, bits)


def test_work_of_bitcoins_first_block():
    assert compute_work(0x1D00FFFF) == 0x100010001


@pytest.mark.parametrize(("gap_ms", "factor"), [(1, 1), (1_499, 1), (1_500, 2), (1_749, 2), (1_750, 4)])
def test_an_overdue_target_doubles_every_quarter_interval(gap_ms, factor):
    parent = BlockIndexEntry(b"", 1, 0, HARD, b"", HARD)
    assert expand_bits(compute_bits(LOCAL, parent, gap_ms)) == factor * expand_bits(HARD)


def test_easing_stops_at_the_easiest_target():
    assert compute_bits(LOCAL, BlockIndexEntry(b"", 1, 0, HARD, b"", HARD), 2**62) == LOCAL.easiest_bits


def test_the_next_target_is_the_windows_mean_scaled_by_its_pace():
    """The window is the last 4 gaps. Each goes with the target after it and the kind of block before it."""
    blocks = [(0, 99, False), (100, 99, True), (600, 1, False), (1_600, 2, False), (2_600, 3, False)]
    recent = [
        BlockIndexEntry(b"", 0, time_ms, compact_target(target << 200), b"", 0, is_from_client_task)
        for time_ms, target, is_from_client_task in [*blocks, (3_475, 10, False)]
    ]
    # The mean target is 4, and the gaps took 3,375 ms of the 4,500 that were wanted.
    assert expand_bits(compute_next_bits(LOCAL, recent)) == 3 << 200


@pytest.mark.parametrize(("span", "target"), [(1, 1), (3_999, 3), (4_000, 4), (4_001, 4), (99_000, 4)])
def test_the_hardest_target_never_reaches_zero_and_eases_fourfold_at_most(span, target):
    assert expand_bits(retarget(compact_target(1), span, 1_000, HARD)) == target


def test_an_idle_night_counts_as_four_intervals(chain):
    def after(last_gap_ms):
        times = (0, 1_000, 2_000, 3_000, 3_000 + last_gap_ms)
        return compute_next_bits(LOCAL, [BlockIndexEntry(b"", 0, time_ms, HARD, b"", 0) for time_ms in times])

    assert after(1_000) == HARD
    assert after(3_999) < after(4_000) == after(36_000_000)
    chain.mine(gap_ms=36_000_000)
    assert chain.head.clock_ms == 1_000 + 4_000


def mine_by_chance(stamps, nonces_per_second, blocks, random):
    """Returns the gaps. A verified block reaches the miners 300 ms after its time."""
    for _ in range(blocks):
        parent, time_ms = stamps[-1], stamps[-1].time_ms + 300
        while True:
            bits, time_ms = compute_bits(LOCAL, parent, time_ms + 20), time_ms + 20
            if random.random() > (1 - expand_bits(bits) / 2**256) ** (nonces_per_second / 50):
                break
        index_entry = BlockIndexEntry(b"", 0, time_ms, bits, b"", 0)
        stamps.append(
            BlockIndexEntry(b"", 0, time_ms, bits, b"", compute_next_bits(LOCAL, [*stamps[-8:], index_entry]))
        )
        yield time_ms - parent.time_ms


def test_the_interval_holds_while_the_nonce_rate_jumps():
    random, stamps = Random(1), [BlockIndexEntry(b"", 0, 0, LOCAL.easiest_bits, b"", LOCAL.easiest_bits)]
    for nonces_per_second in (80, 8_000, 20, 100_000, 800):
        gaps = list(mine_by_chance(stamps, nonces_per_second, 200, random))
        assert 750 < mean(gaps[40:]) < 1_100
        assert max(gaps) < 6_000


def test_a_clients_task_settles_on_its_own_interval_though_blocks_come_only_with_slots():
    random, stamps = Random(1), [BlockIndexEntry(b"", 0, 0, LOCAL.easiest_bits, b"", LOCAL.easiest_bits)]
    slot_ms, nonces_per_slot = LOCAL.slot_interval_ms + 40, 800
    for _ in range(400):
        # The first slot after a block holds no iteration that has committed to its child.
        for time_ms in count(stamps[-1].time_ms + 2 * slot_ms, slot_ms):
            bits = compute_bits(LOCAL, stamps[-1], time_ms)
            if random.random() > (1 - expand_bits(bits) / 2**256) ** nonces_per_slot:
                break
        index_entry = BlockIndexEntry(b"", 0, time_ms, bits, b"", 0, is_from_client_task=True)
        stamps.append(replace(index_entry, next_bits=compute_next_bits(LOCAL, [*stamps[-8:], index_entry])))
    settled = stamps[100:]
    assert 1_250 < (settled[-1].time_ms - settled[0].time_ms) / len(settled) < 1_600
    assert median(expand_bits(index_entry.bits) / 2**256 * nonces_per_slot for index_entry in settled) < 2
