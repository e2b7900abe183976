"""A network that stays up, used through the command line and from Python."""

import json
import os
import shutil
import signal

import numpy as np
import psutil
import pytest

import pouw_ray
from benchmarks.crashes import run_crashes
from tests.pouw_ray.processes import DIGITS, list_living, pouw, pouw_json, wait_until

pytestmark = pytest.mark.ray

SMALL = {
    "stop": {"epochs": 4},
    "tau": 0.1,
    "optimizer": {"type": "sgd", "learning_rate": 0.05},
    "batch_size": 32,
}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("operation") / "home"
    nodes = pouw_json("network", "up", "--miners", 2, "--home", home)["nodes"]
    processes = [psutil.Process(node["pid"]) for node in nodes]
    yield home
    assert pouw_json("network", "down", "--home", home)["was_running"]
    assert list_living(processes) == []
    assert pouw_json("chain", "verify", "--home", home)["ok"]


@pytest.fixture
def network(home):
    with pouw_ray.Network.connect(home=home) as network:
        yield network


def find_node(network, name):
    return next(node for node in network.status()["nodes"] if node["name"] == name)


def list_groups(network):
    return sorted(
        node.get("group_size", 0) for node in network.status()["nodes"] if node["role"] == "replica"
    )


def test_two_clients_leave_their_tasks_and_fetch_them_later(home, tmp_path):
    secret = {"POUW_PASSPHRASE": "sesame"}
    address = pouw("wallet", "new", "ann", "--encrypt", "--home", home, environment=secret).stdout.strip()
    pouw("wallet", "send", address, "51.5", "--home", home)
    assert (
        "passphrase"
        in pouw("wallet", "send", "default", "1", "--wallet", "ann", "--home", home, expect=2).stderr
    )
    (tmp_path / "task.json").write_text(json.dumps(SMALL))
    submit = ("task", "submit", DIGITS, "--task", tmp_path / "task.json", "--home", home)
    ids = [
        pouw_json(*submit, "--wallet", wallet, environment=secret)["task_id"] for wallet in ("ann", "default")
    ]

    results = [pouw_json("task", "result", task, "--out", tmp_path / task, "--home", home) for task in ids]
    assert [result["task_id"] for result in results] == ids
    listed = {task["task_id"]: task for task in pouw_json("task", "list", "--home", home)}
    assert [(listed[task]["wallet"], listed[task]["phase"]) for task in ids] == [
        ("ann", "done"),
        ("default", "done"),
    ]
    assert pouw_json("task", "status", ids[0][:10], "--home", home) == listed[ids[0]]
    (refund,) = [it["coins"] for it in results[0]["payouts"] if it["role"] == "client"] or [0]
    assert pouw_json("wallet", "balance", "ann", "--home", home)["spendable"] == pytest.approx(
        50.4999 + refund, abs=1e-6
    )
    assert {ticket["role"] for ticket in pouw_json("wallet", "tickets", "miner-0", "--home", home)} == {
        "miner"
    }
    assert "no workers yet" in pouw("task", "revoke", ids[0], "--home", home, expect=2).stderr
    assert (
        "not enough"
        in pouw("wallet", "send", "default", "51", "--wallet", "ann", "--home", home, expect=2).stderr
    )


def test_a_diverging_task_says_why_and_blames_nobody(network):
    features = np.random.default_rng(0).normal(size=(400, 5)).astype(np.float32)
    task = pouw_ray.Task.from_dict(SMALL | {"optimizer": {"type": "sgd", "learning_rate": 900}})
    job = network.submit(pouw_ray.Dataset.from_arrays(features, features.sum(axis=1)), task)
    # The wait outlasts a restart of the client's own agent.
    os.kill(find_node(network, "client-0")["pid"], signal.SIGKILL)
    with pytest.raises(pouw_ray.TaskFailed, match="learning.rate"):
        job.result(timeout=120)
    (record,) = (task for task in network.chain.tasks() if task["task_id"] == job.status()["task_id"])
    assert (record["outcome"], record["slashed"]) == ("diverged", [])


def test_a_task_that_is_stopped_delivers_its_model_so_far(network, home, tmp_path):
    job = network.submit(
        pouw_ray.Dataset.digits(), pouw_ray.Task.from_dict(SMALL | {"stop": {"epochs": 5_000}})
    )
    wait_until(lambda: job.status()["epoch"] >= 3)
    summary = pouw_json("task", "stop", job.id[:12], "--out", tmp_path, "--home", home)
    assert (summary["halt"], summary["slashed"]) == ("stopped", [])
    assert 3 <= summary["epochs"] < 2_500
    assert summary["test_metrics"]["accuracy"] > 0.8
    (refund,) = (it["coins"] for it in summary["payouts"] if it["role"] == "client")
    assert summary["fee"] * 0.4 < refund < summary["fee"] - summary["burnt"]
    assert job.result().to_dict() == summary


def test_coins_are_not_sent_where_nobody_could_spend_them(network):
    with pytest.raises(pouw_ray.InputError, match="replica has no wallet"):
        network.wallet().send("replica-0", 1)


def test_a_task_for_more_miners_than_there_are_is_refused(network):
    with pytest.raises(pouw_ray.InputError, match="asks for 3 miners, but the network has 2"):
        network.submit(pouw_ray.Dataset.digits(), pouw_ray.Task.from_dict(SMALL), miners=3)


def test_replicas_go_on_without_a_frozen_one_and_take_back_one_that_lost_everything(network, home):
    wait_until(lambda: list_groups(network) == [3, 3, 3])
    rounds, before = find_node(network, "replica-0")["group_rounds"], find_node(network, "replica-1")
    network.wallet().send("miner-0", 1)
    assert find_node(network, "replica-0")["group_rounds"] > rounds

    os.kill(before["pid"], signal.SIGSTOP)
    try:
        network.wallet().send("miner-0", 1)
        wait_until(lambda: list_groups(network) == [0, 2, 2])
        shutil.rmtree(home / "nodes/replica-1")
    finally:
        os.kill(before["pid"], signal.SIGKILL)
    wait_until(lambda: list_groups(network) == [3, 3, 3])
    assert find_node(network, "replica-1")["address"] != before["address"]
    network.wallet().send("miner-0", 1)
    wait_until(lambda: len({its["state_hash"] for its in network.chain.verify()["replicas"].values()}) == 1)


def test_replicas_killed_at_random_end_with_the_state_of_one_never_killed(network):
    found = run_crashes(network, kills=3)
    assert found["payments"] > 0
    assert len(set(found["state_hashes"].values())) == 1
