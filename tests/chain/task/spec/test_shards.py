from itertools import combinations
from random import Random

import pytest

from chain.errors import Invalid
from chain.task.spec.shards import join_shards, make_shard

FRAGMENTS = tuple(bytes([size]) * size for size in range(200, 211))


@pytest.mark.parametrize("needed", [1, 2, 3])
def test_any_shards_of_the_needed_number_give_the_data(needed):
    shards = {number: make_shard(FRAGMENTS, needed, number) for number in range(6)}
    for chosen in combinations(shards.items(), needed):
        assert join_shards(dict(chosen[::-1])) == FRAGMENTS
    assert len(shards[5]) < 1.05 * sum(map(len, FRAGMENTS)) / needed


@pytest.mark.parametrize("false", [b"", b"short", bytes(len(make_shard(FRAGMENTS, 2, 0)))])
def test_a_false_shard_is_refused_as_invalid(false):
    with pytest.raises(Invalid):
        join_shards({0: false, 2: make_shard(FRAGMENTS, 2, 2)})


def test_shards_of_several_pieces():
    fragments = (Random(0).randbytes(600_001),)
    assert join_shards({number: make_shard(fragments, 2, number) for number in (255, 7)}) == fragments


@pytest.mark.parametrize("number", [-1, 256])
def test_there_are_only_256_shards(number):
    with pytest.raises(Invalid, match="only 256"):
        make_shard(FRAGMENTS, 2, number)
    with pytest.raises(Invalid, match="only 256"):
        join_shards({0: b"shard", number: b"shard"})
