import msgspec
import pytest

from pouw_ray.data import Dataset, Layout


@pytest.fixture
def reread():
    """`Dataset.read`, which also checks that the layout alone, once saved, gives the same rows."""

    def reread(path, **options):
        first = Dataset.read(path, **options)
        layout = msgspec.json.decode(msgspec.json.encode(first.layout), type=Layout)
        again = Dataset.read_like(path, layout, options.get("labels"))
        assert again.rows.features.tobytes() == first.rows.features.tobytes()
        assert again.rows.targets.tobytes() == first.rows.targets.tobytes()
        return first

    return reread
