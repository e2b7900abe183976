import subprocess
import sys
import textwrap

import lmdb
import pytest

from actors.roles.replica.verify import verify_chain
from actors.runtime import store as store_module
from actors.runtime.store import LmdbStore, StoreError
from tests.actors.roles.replica.bench import Bench
from tests.chain.ledger.cast import ALICE, BOB
from tests.chain.ledger.kit import Chain


@pytest.fixture
def store(tmp_path):
    store = LmdbStore(tmp_path / "store")
    yield store
    store.close()


def test_writes_outlive_the_store(tmp_path, store):
    store.commit({b"ab": b"2", b"b": b"3", b"aa": b"1", b"gone": b"4", b"empty": b""})
    store.commit({b"gone": None, b"never there": None})
    store.close()
    reopened = LmdbStore(tmp_path / "store", is_read_only=True)
    assert list(reopened.scan(b"a")) == [(b"aa", b"1"), (b"ab", b"2")]
    assert (reopened.get(b"gone"), reopened.get(b"empty"), list(reopened.scan(b"z"))) == (None, b"", [])
    with pytest.raises(StoreError, match="cannot write"):
        reopened.commit({b"a": b"1"})
    reopened.close()


def test_the_map_grows_by_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "_FIRST_MAP_BYTES", 1 << 16)
    for batch in range(2):
        store = LmdbStore(tmp_path / "store")
        store.commit({bytes([1 + batch, index]): bytes(20_000) for index in range(100)})
        assert sum(len(value) == 20_000 for _, value in store.scan(b"")) == 100 * (batch + 1)
        store.close()


def test_a_commit_is_all_or_nothing(store):
    store.commit({b"kept": b"old"})
    with pytest.raises(StoreError):
        store.commit({b"kept": b"new", b"added": b"new", b"a key that is too long" * 100: b""})
    assert (store.get(b"kept"), store.get(b"added")) == (b"old", None)


def test_a_reorganisation_is_one_transaction(store):
    chain = Chain()
    rival, bench = chain.fork(), Bench(chain.genesis, store)
    chain.mine(chain.transfer(ALICE, BOB, 1))
    rival.mine_to(3)
    bench.sync(chain)
    before = store._tree._environment.info()["last_txnid"]
    bench.sync(rival)
    assert store._tree._environment.info()["last_txnid"] == before + 1
    assert verify_chain(store).tip == rival.head.tip.hash


def test_a_full_disk_gives_a_clear_error_and_no_damage(tmp_path):
    """In a process of its own, since the limit on file sizes would hit the test runner's files too."""
    script = """
        import resource, sys
        from pathlib import Path
        from actors.runtime.store import LmdbStore, StoreError

        store = LmdbStore(Path(sys.argv[1]))
        store.commit({b"kept": b"old"})
        room = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 18, room[1]))
        try:
            store.commit({b"kept": b"new", b"large": bytes(1 << 20)})
        except StoreError as error:
            print(error, store.get(b"kept"))
        resource.setrlimit(resource.RLIMIT_FSIZE, room)
        store.commit({b"later": b"fine"})
    """
    command = [sys.executable, "-c", textwrap.dedent(script), str(tmp_path)]
    root = store_module.__file__.removesuffix("actors/runtime/store.py")
    printed = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root).stdout
    assert printed.startswith(f"cannot write to the store {tmp_path} (is the disk full?)")
    assert printed.endswith("b'old'\n")
    store = LmdbStore(tmp_path)
    assert [store.get(key) for key in (b"kept", b"large", b"later")] == [b"old", None, b"fine"]
    store.close()


def test_a_newer_store_is_refused_by_name_and_left_closed(tmp_path, store):
    store.commit({b"\0version": (3).to_bytes(2, "big")})
    store.close()
    with pytest.raises(StoreError, match="has format version 3, and this release reads up to 2") as caught:
        LmdbStore(tmp_path / "store")
    assert str(tmp_path / "store") in str(caught.value)
    lmdb.open(str(tmp_path / "store")).close()


def test_an_older_store_is_marked_only_by_a_writer(tmp_path, store):
    store.commit({b"\0version": (1).to_bytes(2, "big"), b"key": b"value"})
    store.close()
    for is_read_only, version in ((True, 1), (False, 2)):
        opened = LmdbStore(tmp_path / "store", is_read_only=is_read_only)
        assert dict(opened.scan(b"")) == {b"\0version": version.to_bytes(2, "big"), b"key": b"value"}
        opened.close()


def test_what_is_no_store(tmp_path):
    with pytest.raises(StoreError, match="cannot open the store"):
        LmdbStore(tmp_path / "absent", is_read_only=True)
    (tmp_path / "data.mdb").write_bytes(b"junk" * 4_096)
    with pytest.raises(StoreError, match="cannot open the store"):
        LmdbStore(tmp_path)


def test_a_reader_has_room_for_a_store_that_grows_as_it_opens(tmp_path, monkeypatch):
    writer = LmdbStore(tmp_path / "store")
    writer.commit({b"a": bytes(80 << 20)})
    writer.close()
    grow = (
        "from actors.runtime.store import *; import sys;"
        " LmdbStore(Path(sys.argv[1])).commit({b'b': bytes(80 << 20)})"
    )
    start = LmdbStore._start

    def grow_then_start(store, is_read_only):
        subprocess.run([sys.executable, "-c", grow, tmp_path / "store"], check=True)
        start(store, is_read_only)

    monkeypatch.setattr(LmdbStore, "_start", grow_then_start)
    assert len(LmdbStore(tmp_path / "store", is_read_only=True).get(b"b")) == 80 << 20
