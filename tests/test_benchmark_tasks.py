from pathlib import Path

import numpy as np
import pytest
import yaml
from msgspec.structs import replace

import pouw_ray as pouw
from benchmarks.harness import MINERS, read_task

SHARED = Path(__file__).parents[2] / "shared/tasks"


@pytest.mark.skipif(not SHARED.is_dir(), reason="the shared task files are not beside this clone")
@pytest.mark.parametrize("name", MINERS)
def test_the_benchmarks_run_the_shared_tasks(name):
    images = np.random.default_rng(0).integers(0, 256, (4_000, 1, 28, 28), np.uint8)
    dataset = pouw.Dataset.from_arrays(images, np.arange(len(images)) % 10)
    shared = yaml.safe_load((SHARED / f"{name}.yaml").read_text())
    ours = read_task(name)
    assert ours.get("tau", "auto") == shared["tau"]
    found, wanted = (
        pouw.Task.from_dict(it | {"tau": 1}).define(dataset, 2, 0).definition for it in (ours, shared)
    )
    assert replace(found, metrics=found.metrics[:1]) == replace(wanted, metrics=wanted.metrics[:1])
