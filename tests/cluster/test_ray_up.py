"""One cluster's life, in order: refusals, a network, a machine lost and back, and the way down."""

import json
import shutil
import subprocess
from collections import defaultdict
from pathlib import Path

import pytest

from tests.cluster.machines import SUBNET
from tests.pouw_ray.processes import wait_until

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(900)]

LOCAL = {"localhost", "127.0.0.1", "::1", "0.0.0.0", "::"}


def refusal(machine, command):
    output, errors = machine.run(command, expect=2, seconds=120)
    assert (output, errors.count("\n")) == ("", 1), errors
    return errors


def read_nodes(cluster):
    status = json.loads(cluster.head.run("pouw network status --json")[0])
    return {node["name"]: node for node in status["nodes"]}


def wait_for_all_nodes(cluster, seconds=120):
    def read_if_up():
        nodes = read_nodes(cluster)
        return all(node["is_up"] for node in nodes.values()) and nodes

    return wait_until(read_if_up, seconds)


def list_kept_keys(machine):
    return {path.parent.name for path in machine.home.glob(".pouw-ray/nodes/*/key")}


@pytest.fixture(scope="module")
def nodes(cluster):
    """As they were when the network had just come up."""
    cluster.head.run("pouw network up --address auto")
    return wait_for_all_nodes(cluster)


@pytest.mark.parametrize("setting", ["RAY_AUTH_TOKEN=wrong", "HOME=/tmp", "RAY_AUTH_MODE=disabled"])
def test_a_wrong_or_missing_token_gets_one_clear_line(cluster, setting):
    command = f"{setting} pouw network status --address {cluster.head.address}:6379"
    assert "token for the Ray cluster" in refusal(cluster.workers[0], command)


def test_a_cluster_that_is_too_small_gets_an_error(cluster):
    assert "too small" in refusal(cluster.head, "pouw network up --address auto --miners 1024")


def test_a_machine_outside_the_cluster_is_told_where_to_run(cluster):
    command = f"cd clone && python -m pouw_ray network status --address {cluster.head.address}:6379"
    assert "no part of the Ray cluster" in refusal(cluster.operator, command)


def test_roles_spread_over_the_machines_and_keys_stay_with_them(cluster, nodes):
    spread = defaultdict(set)
    for node in nodes.values():
        spread[node["role"]].add(node["machine"])
    everywhere = {machine.address for machine in cluster.machines}
    assert spread["replica"] == spread["supervisor"] == spread["miner"] == everywhere
    for machine in cluster.machines:
        tenants = {name for name, node in nodes.items() if node["machine"] == machine.address}
        assert list_kept_keys(machine) == tenants
    wait_until(lambda: read_nodes(cluster)["replica-0"].get("group_size") == 3)


def test_a_task_outlives_a_worker_and_passes_its_audit(cluster, nodes):
    head = cluster.head
    # The worse one to lose: it also has a miner of the standing task.
    lost = next(worker for worker in cluster.workers if list_kept_keys(worker) & {"miner-0", "miner-1"})
    shutil.copy(Path(__file__).with_name("driver.py"), head.home)
    log, cut_at = head.home / "driver.log", None
    with (
        log.open("w") as errors,
        head.start("python driver.py", stdout=subprocess.PIPE, stderr=errors) as driver,
    ):
        for status in map(json.loads, driver.stdout):
            if cut_at is None and status["epoch"] >= 3:
                lost.unplug()
                cut_at = status
    assert (driver.returncode, log.read_text()) == (0, "")

    result = json.loads((head.home / "result/result.json").read_text())
    assert cut_at["iterations"] < result["iterations"] / 2
    assert result["epochs"] == cut_at["epochs"]
    assert result["test_metrics"]["accuracy"] > 0.9
    work = {result["names"][miner["address"]]: miner["iterations"] for miner in result["miners"]}
    assert nodes[min(work, key=work.get)]["machine"] == lost.address
    assert 0 < min(work.values()) < max(work.values()) / 2
    assert {nodes[it["name"]]["machine"] for it in result["slashed"]} <= {lost.address}
    head.run("pouw audit result points.csv")
    head.run("pouw chain verify")


def test_a_worker_that_comes_back_takes_up_its_nodes(cluster, nodes):
    wait_until(lambda: all(it["is_up"] for it in read_nodes(cluster).values() if it["role"] == "replica"))
    for worker in cluster.workers:
        worker.plug_in()
    for name, node in wait_for_all_nodes(cluster, 600).items():
        if node["role"] != "replica":
            assert (node["machine"], node["address"]) == (nodes[name]["machine"], nodes[name]["address"])
    cluster.head.run("pouw wallet send miner-0 1")


def test_a_home_that_was_removed_on_the_head_alone_is_refused(cluster, nodes):
    cluster.head.run("pouw network down && rm -r .pouw-ray")
    assert "of an earlier network" in refusal(cluster.head, "pouw network up --address auto")


def test_a_network_without_a_home_leaves_nothing_on_any_machine(cluster):
    script = "import pouw_ray, sys; n = pouw_ray.Network.start(address='auto'); print(n.home.name); n.close()"
    name = cluster.head.run(f'python -c "{script}"')[0].strip()
    assert name.startswith("pouw-home-")
    assert [machine.name for machine in cluster.machines if (machine.folder / "tmp" / name).exists()] == []


def test_no_machine_has_tried_to_reach_cloud_metadata_or_anything_else_outside(cluster):
    cluster.head.run(f"pouw network status --address {cluster.head.address}:6379 || true")
    assert cluster.head.address in cluster.head.list_contacts()
    for machine in (cluster.operator, *cluster.machines):
        hosts = machine.list_contacts() - LOCAL - {machine.name}
        assert {host for host in hosts if not host.startswith(SUBNET)} == set()
