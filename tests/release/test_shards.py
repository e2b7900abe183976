"""The release made its Reed-Solomon shards with zfec 1.6. `v1_shards.json` holds some, and is frozen."""

import hashlib
import json
from pathlib import Path

import pytest

from chain.task.spec.shards import join_shards, make_shard

STORED = json.loads(Path(__file__).with_name("v1_shards.json").read_text())


@pytest.mark.parametrize("needed", STORED["shards"])
def test_old_shards_decode(needed):
    shards = [(int(number), bytes.fromhex(shard)) for number, shard in STORED["shards"][needed].items()]
    for first in range(len(shards) - int(needed) + 1):
        fragments = join_shards(dict(shards[first : first + int(needed)]))
        assert [fragment.hex() for fragment in fragments] == STORED["fragments"]


@pytest.mark.parametrize(("needed", "digest"), STORED["sha256_of_all_256"].items())
def test_new_shards_are_the_same_bytes_and_so_mix_with_old_ones(needed, digest):
    fragments = (hashlib.shake_256(b"shards").digest(3_000),)
    shards = (make_shard(fragments, int(needed), number) for number in range(256))
    assert hashlib.sha256(b"".join(shards)).hexdigest() == digest
