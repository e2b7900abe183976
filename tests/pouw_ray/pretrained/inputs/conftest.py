from functools import cache

import msgspec
import pytest

from pouw_ray.data import Dataset
from pouw_ray.pretrained.inputs import Preprocessing, prepare_again, prepare_inputs
from tests.pouw_ray.pretrained import tiny


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """From a family's name to the folder of its tiny model."""
    return cache(lambda name: getattr(tiny, f"save_{name}")(tmp_path_factory.mktemp(name)))


@pytest.fixture
def prepare(model):
    """`prepare_inputs`, which also checks that the record alone, once saved, gives the same rows."""

    def prepare(path, name, max_length=None):
        first = prepare_inputs(Dataset.read(path), model(name), max_length)
        record = msgspec.json.decode(msgspec.json.encode(first.preprocessing), type=Preprocessing)
        again = prepare_again(record, model(name), path)
        assert again.dataset.rows.features.tobytes() == first.dataset.rows.features.tobytes()
        assert again.dataset.rows.targets.tobytes() == first.dataset.rows.targets.tobytes()
        return first

    return prepare
