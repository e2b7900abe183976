import struct

import numpy as np
import pytest

from chain.errors import Invalid, Reason
from chain.work.numerics.message_map import add_to_tally, check_message_map, pack_message_map

UP = 1 << 31


def entries(*values):
    return struct.pack(f"<{len(values)}I", *values)


def test_the_top_bit_is_the_sign_and_the_rest_the_index():
    assert pack_message_map(np.array([0, 7]), np.array([True, False])) == entries(UP, 7)


@pytest.mark.parametrize("data", [b"", entries(UP | 0, 3, UP | 9)])
def test_a_sound_map_passes(data):
    check_message_map(data, 10)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (entries(1) + b"\0", "inside an entry"),
        (entries(1, UP | 10), "outside"),
        (entries(2, 1), "ascend"),
        (entries(2, UP | 2), "ascend"),
        (entries(99, 1), "ascend"),
    ],
)
def test_a_broken_map_is_refused(data, words):
    with pytest.raises(Invalid, match=words) as caught:
        check_message_map(data, 10)
    assert caught.value.reason is Reason.BAD_MESSAGE_MAP


def test_a_map_can_be_added_and_taken_out():
    tally = np.array([5, 5, 5], np.int32)
    add_to_tally(tally, entries(UP | 0, 2))
    assert tally.tolist() == [6, 5, 4]
    add_to_tally(tally, entries(UP | 0, 2), sign=-1)
    assert tally.tolist() == [5, 5, 5]
