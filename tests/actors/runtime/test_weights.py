import pytest

from actors.runtime.weights import WeightFolder
from chain.crypto.hashes import hash_bulk

DATA = bytes(range(256))
HASH = hash_bulk(DATA)


def test_a_weight_that_one_role_adds_is_there_for_the_others(tmp_path):
    first, second = WeightFolder(tmp_path / "weights"), WeightFolder(tmp_path / "weights")
    assert not second.has(HASH)
    first.add(DATA)
    assert second.has(HASH) and bytes(second.read(HASH)) == DATA
    (tmp_path / "weights" / HASH.hex()).unlink()
    assert not second.has(HASH)


@pytest.mark.parametrize("damaged", [b"", DATA[:100], DATA[::-1]])
def test_a_damaged_file_counts_as_missing_and_is_replaced(tmp_path, damaged):
    (tmp_path / HASH.hex()).write_bytes(damaged)
    folder = WeightFolder(tmp_path)
    assert not folder.has(HASH)
    folder.add(DATA)
    assert folder.has(HASH) and bytes(folder.read(HASH)) == DATA
