import re
from pathlib import Path

import pytest

from chain.work.layers import LAYERS
from pouw_ray.data import Dataset
from pouw_ray.task import Task
from pouw_ray.task.settings import ALL_OPTIMIZERS, ALL_SCHEDULES, ModelKeys, StopKeys, TopKeys

MANUAL = (Path(__file__).parents[3] / "docs" / "tasks.md").read_text()


def test_the_example_trains(write, train):
    [example] = re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)
    assert train(Task.read(write(example, "task.yaml")), Dataset.digits())[1]["accuracy"] > 0.85


@pytest.mark.parametrize(("prefix", "keys"), [("", TopKeys), ("model.", ModelKeys), ("stop.", StopKeys)])
def test_every_key_is_listed(prefix, keys):
    assert [key for key in keys.__struct_fields__ if f"| `{prefix}{key}` |" not in MANUAL] == []


@pytest.mark.parametrize(("name", "kind"), [*LAYERS.items(), *ALL_OPTIMIZERS.items(), *ALL_SCHEDULES.items()])
def test_every_option_is_listed(name, kind):
    [row] = re.findall(rf"^\|[^|]*`{name}`.*", MANUAL, re.MULTILINE)
    # All optimisers take weight_decay, which the text above their table says.
    assert {option for option in kind.__struct_fields__ if f"`{option}" not in row} <= {"weight_decay"}
