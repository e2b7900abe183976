"""What a miner's store holds after a power cut, which a copy of its files stands for."""

import shutil
from contextlib import closing

import pytest

from actors.runtime.journal import JOURNAL_BYTES
from actors.runtime.store import LmdbStore, StoreError


@pytest.fixture
def store(tmp_path):
    with closing(LmdbStore(tmp_path / "store", is_durable=False)) as store:
        write(store, {b"k0": b"in LMDB", b"k1": b"in LMDB"})
        yield store


def write(store, writes):
    store.commit(writes)
    store.sync()


def cut_power(tmp_path, damage=lambda journal: journal):
    copy = shutil.copytree(tmp_path / "store", tmp_path / "copy", dirs_exist_ok=True)
    (copy / "journal").write_bytes(damage((copy / "journal").read_bytes()))
    with closing(LmdbStore(copy, is_durable=False)) as store:
        return dict(store.scan(b"k"))


def test_all_that_was_synced_is_kept(tmp_path, store):
    tree = (tmp_path / "store/data.mdb").read_bytes()
    write(store, {b"k1": None, b"k2": b"first"})
    write(store, {b"k2": b"second", b"k3": b""})
    store.commit({b"k0": None, b"k4": b"not synced"})
    assert dict(store.scan(b"k")) == {b"k2": b"second", b"k3": b"", b"k4": b"not synced"}
    assert (tmp_path / "store/data.mdb").read_bytes() == tree
    assert cut_power(tmp_path) == {b"k0": b"in LMDB", b"k2": b"second", b"k3": b""}


@pytest.mark.parametrize("sector", [1, 2, 3])
def test_an_entry_that_lacks_any_sector_is_dropped_whole(tmp_path, store, sector):
    write(store, {b"k0": b"whole"})
    write(store, {b"k0": b"torn", b"k1": b"x" * 10_000})
    found = cut_power(tmp_path, lambda it: it[: sector * 4_096] + bytes(4_096) + it[(sector + 1) * 4_096 :])
    assert found == {b"k0": b"whole", b"k1": b"in LMDB"}


def test_a_full_journal_starts_over_and_its_old_entries_are_void(tmp_path, store):
    for value in (b"old", b"older"):
        write(store, {b"k0": value})
    write(store, {b"large": bytes(JOURNAL_BYTES), b"k0": b"new"})
    write(store, {b"k1": b"new"})
    assert cut_power(tmp_path) == {b"k0": b"new", b"k1": b"new"}


def test_a_store_without_its_whole_journal_is_refused(tmp_path, store):
    with pytest.raises(StoreError, match="journal is missing or cut short"):
        cut_power(tmp_path, lambda journal: journal[:4_096])
