"""Stores that were cut short, and readers that died. A fault here kills the test's process."""

import os
import subprocess
import sys
from contextlib import closing
from random import Random

import lmdb
import pytest

from actors.runtime.store import LmdbStore, StoreError
from actors.runtime.truncation import count_used_bytes

PAGE = os.sysconf("SC_PAGE_SIZE")


@pytest.mark.parametrize(
    "kept", [0, 100, PAGE, 2 * PAGE, 10 * PAGE, -PAGE, -1], ids=lambda kept: f"{kept} bytes"
)
def test_a_truncated_store_is_refused_and_left_as_it_is(tmp_path, kept):
    with closing(LmdbStore(tmp_path)) as store:
        for key in range(4):
            store.commit({bytes([1, key]): b"small"})
        # Freed pages now serve the tree, so the file ends within this value.
        store.commit({b"large": b"x" * 20 * PAGE})
    whole = (tmp_path / "data.mdb").read_bytes()
    (tmp_path / "data.mdb").write_bytes(whole[:kept])
    for is_read_only in (False, True):
        with pytest.raises(StoreError, match="data.mdb is (damaged|cut short). Restore") as caught:
            LmdbStore(tmp_path, is_read_only=is_read_only)
        assert str(tmp_path) in str(caught.value)
    assert (tmp_path / "data.mdb").read_bytes() == whole[:kept]
    (tmp_path / "data.mdb").write_bytes(whole)
    with closing(LmdbStore(tmp_path)) as store:
        assert store.get(b"large") == b"x" * 20 * PAGE


def test_a_sound_store_whose_last_pages_were_never_written_opens(tmp_path):
    random, held = Random(0), {}
    with lmdb.open(str(tmp_path), sync=False, map_size=1 << 28) as environment:
        for _ in range(200):
            with environment.begin(write=True) as transaction:
                for _ in range(random.randrange(60)):
                    held[key := b"k" + random.randbytes(8)] = random.randbytes(PAGE // 5)
                    transaction.put(key, held[key])
                for key in list(held)[1 : random.choice([1, len(held)])]:
                    transaction.delete(key)
                    del held[key]
            if is_short := (tmp_path / "data.mdb").stat().st_size < count_used_bytes(environment):
                break
    assert is_short
    with closing(LmdbStore(tmp_path)) as store:
        assert dict(store.scan(b"k")) == held


# It takes every free place in the table of readers, and holds them until it is killed.
CROWD = """
import sys, lmdb
store, readers = lmdb.open(sys.argv[1], readonly=True), []
try:
    while True:
        readers.append(store.begin())
except lmdb.ReadersFullError:
    print(len(readers), flush=True)
    sys.stdin.read()
"""


def test_readers_stop_a_writer_only_while_they_live(tmp_path):
    with closing(LmdbStore(tmp_path)) as store:
        store.commit({b"key": b"first"})
        command = [sys.executable, "-c", CROWD, str(tmp_path)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as crowd:
            assert int(crowd.stdout.readline()) == 126
            with pytest.raises(StoreError, match="too many processes are reading"):
                store.get(b"key")
            crowd.kill()
        assert store.get(b"key") == b"first"
        store.commit({b"key": b"second"})
        assert store.get(b"key") == b"second"
