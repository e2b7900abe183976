import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from chain.codec import decode, encode
from chain.errors import Invalid, Reason
from chain.task.history.map_compression import MIN_COMPRESSED_ENTRIES, CompressedMap, compress_map
from chain.task.history.messages import ItRes
from chain.task.history.slots import SlotBody
from chain.work import pack_message_map
from tests.chain.task.scribe import NETWORK, Scribe


def make_map(count, weights, seed=0):
    random = np.random.default_rng(seed)
    return pack_message_map(np.sort(random.choice(weights, count, replace=False)), random.random(count) < 0.5)


def deflate(data):
    return zlib.compress(data, wbits=-zlib.MAX_WBITS)


@pytest.mark.parametrize("weights", [2_000, 100_000, 10_000_000, (1 << 31) - 1])
def test_a_map_comes_back_the_same(weights):
    message_map = make_map(1_000, weights)
    assert compress_map(message_map).expand() == message_map


@pytest.mark.parametrize(("density", "most_bytes"), [(0.1, 0.75), (0.01, 1.25), (0.002, 1.55)])
def test_an_entry_takes_about_a_byte(density, most_bytes):
    """Entries at random places are the hardest case. Their entropy is 0.71, 1.13 and 1.43 bytes."""
    assert len(compress_map(make_map(20_000, int(20_000 / density))).data) / 20_000 < most_bytes


def test_maps_that_would_gain_little_or_be_refused_stay_as_they_are():
    small = make_map(MIN_COMPRESSED_ENTRIES - 1, 100_000)
    uniform = pack_message_map(np.arange(50_000), np.ones(50_000, bool))
    noise = np.random.default_rng(0).bytes(4_000)
    for message_map in (b"", small, uniform, noise, noise + b"x"):
        assert compress_map(message_map) is message_map


GOOD = compress_map(make_map(1_000, 100_000))


@pytest.mark.parametrize(
    "broken",
    [
        replace(GOOD, count=0),
        replace(GOOD, count=999),
        replace(GOOD, count=1_001),
        replace(GOOD, data=GOOD.data[:-1]),
        replace(GOOD, data=GOOD.data + b"x"),
        replace(GOOD, data=b"\xff" * 1_000),
        CompressedMap(1 << 20, deflate(bytes(4 << 20))),
        CompressedMap(1_000, deflate(np.random.default_rng(0).bytes(4_000))),
    ],
    ids=["empty", "fewer", "more", "cut", "trailing", "garbage", "bomb", "padded"],
)
def test_a_broken_short_form_is_refused(broken):
    with pytest.raises(Invalid) as refusal:
        broken.expand()
    assert refusal.value.reason is Reason.BAD_MESSAGE_MAP


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.integers(0, len(GOOD.data) - 1), st.integers(0, 255))
def test_any_changed_byte_is_refused_or_gives_a_map_of_the_stated_size(place, byte):
    changed = replace(GOOD, data=GOOD.data[:place] + bytes([byte]) + GOOD.data[place + 1 :])
    try:
        assert len(changed.expand()) == 4 * GOOD.count
    except Invalid as error:
        assert error.reason is Reason.BAD_MESSAGE_MAP


def test_hashes_cover_the_map_and_not_its_form():
    plain = Scribe().write(0, message_map=make_map(600, 1_000))
    short = decode(ItRes, encode(ItRes.compress(plain.signed, plain.message_map)))
    session = plain.signed.body.session
    assert short.carried_bytes < plain.carried_bytes / 4
    assert SlotBody((short,), ()).compute_hash() == SlotBody((plain,), ()).compute_hash()
    short.check(NETWORK, session, 1_000)
    with pytest.raises(Invalid, match="does not match its hash"):
        ItRes.compress(plain.signed, make_map(600, 1_000, seed=1)).check(NETWORK, session, 1_000)
    with pytest.raises(Invalid, match="longer than the model"):
        short.check(NETWORK, session, 599)
