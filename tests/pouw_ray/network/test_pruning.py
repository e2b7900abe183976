"""Pruning a network while it runs."""

import json
import shutil

import pytest

import pouw_ray
from tests.pouw_ray.network.test_operation import SMALL
from tests.pouw_ray.processes import DIGITS, pouw, pouw_json, wait_until

pytestmark = [pytest.mark.ray, pytest.mark.slow]


def test_a_pruned_home_audits_its_task_even_from_a_replica_that_lost_its_store(tmp_path):
    home, out, task_file = tmp_path / "home", tmp_path / "result", tmp_path / "task.json"
    task_file.write_text(json.dumps(SMALL))
    params = {"checkpoint_blocks": 8, "checkpoint_depth_blocks": 2}
    pouw_ray.Network.start(2, home=home, detached=True, params=params).close()
    try:
        task = pouw_json("task", "submit", DIGITS, "--task", task_file, "--home", home)["task_id"]
        pouw("task", "result", task, "--out", out, "--home", home)
        pruned = pouw_json("chain", "prune", "--keep-days", 0, "--home", home)["replicas"]
        assert [its["first_height"] > 8 for its in pruned.values()] == [True] * 3
    finally:
        pouw("network", "down", "--home", home)

    shutil.rmtree(home / "nodes/replica-1/store")
    chain = pouw_ray.Chain.open(home)
    height = chain.head()["height"]
    pouw("network", "up", "--home", home)
    try:
        pouw("wallet", "send", "miner-0", "1", "--home", home)
        wait_until(lambda: chain.verify()["replicas"]["replica-1"]["height"] > height)
    finally:
        pouw("network", "down", "--home", home)
    for name in ("replica-0", "replica-2"):
        shutil.rmtree(home / "nodes" / name / "store")
    assert pouw_json("chain", "verify", "--home", home)["from_height"] >= 8
    pouw("audit", out, DIGITS, "--home", home)
