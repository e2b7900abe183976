"""Ctrl-C, and then SIGKILL of everything, in the middle of one task."""

import os
import signal
from contextlib import suppress

import psutil
import pytest

import pouw_ray
from tests.pouw_ray.processes import DIGITS, list_living, pouw, pouw_json, start_until_training, wait_until

pytestmark = pytest.mark.ray

TASK = """
model: {layers: [{dense: {units: 32, activation: relu}}, {dense: {units: 10}}]}
optimizer: {type: sgd, learning_rate: 0.05}
tau: 0.1
batch_size: 16
stop: {epochs: 60}
"""


@pytest.mark.slow
def test_a_task_outlives_ctrl_c_and_the_death_of_the_whole_network(tmp_path):
    home, out = tmp_path / "home", tmp_path / "out"
    (tmp_path / "task.yaml").write_text(TASK)
    command, family = start_until_training(
        "train", DIGITS, "--task", tmp_path / "task.yaml", "--home", home, "--out", out
    )
    assert "in use" in pouw("network", "up", "--home", home, expect=2).stderr
    os.killpg(command.pid, signal.SIGINT)
    assert "Traceback" not in command.stderr.read()
    assert command.wait() == 130
    assert len(family) > 16
    assert list_living(family) == []
    height = pouw_json("chain", "verify", "--home", home)["height"]

    (task,) = (task for task in pouw_ray.Chain.open(home).tasks() if not task["is_standing"])
    assert task["phase"] == "training"
    command, family = start_until_training(
        "task", "result", task["task_id"][:8], "--home", home, "--out", out
    )
    command.kill()
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    command.wait()
    wait_until(lambda: not list_living(family))

    summary = pouw_json("task", "result", task["task_id"], "--home", home, "--out", out)
    assert summary["slashed"] == []
    assert summary["test_metrics"]["accuracy"] > 0.9
    assert pouw_json("audit", out, DIGITS, "--home", home)["replayed"] == summary["iterations"]
    assert pouw_json("chain", "verify", "--home", home)["height"] > height
