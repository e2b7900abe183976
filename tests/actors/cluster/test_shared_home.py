"""A head and two workers, which all see one home. Their GPUs are only declared."""

import json
import subprocess
import time
from contextlib import closing
from importlib.util import find_spec

import pytest

from tests.actors.cluster.hosts import Hosts, can_make_hosts

pytestmark = [
    pytest.mark.ray,
    pytest.mark.slow,
    pytest.mark.timeout(900),
    pytest.mark.skipif(not can_make_hosts(), reason="needs root, iproute2 and util-linux"),
]

RESTART = """
import json, sys
import pouw_ray as pouw

for _ in range(2):
    with pouw.Network.start(4, address=sys.argv[1], home="home") as network:
        print(json.dumps(network.status()["nodes"]), flush=True)
"""
TRAIN = """
import json, sys
import pouw_ray as pouw

with pouw.Network.start(address=sys.argv[1]) as network:
    job = network.submit(pouw.Dataset.digits(), pouw.Task.from_dict({"stop": {"epochs": 3}}))
    job.wait(on_status=lambda status: print(status["phase"], status["iterations"], flush=True))
    print(json.dumps(job.result().to_dict()["backends"]), flush=True)
"""


@pytest.fixture
def hosts():
    with closing(Hosts(3)) as hosts:
        yield hosts


def test_nodes_return_to_their_machines_and_each_miner_has_its_own_gpu(hosts):
    hosts.start_ray(0, "--num-cpus=0")
    for host, gpus in ((1, 3), (2, 1)):
        hosts.start_ray(host, "--num-cpus=2", f"--num-gpus={gpus}")
    driver = hosts.start(0, "-c", RESTART, hosts.head, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    output, errors = driver.communicate()
    assert driver.returncode == 0, errors
    first, second = (json.loads(line) for line in output.splitlines())
    assert {it["name"]: it["machine"] for it in first} == {it["name"]: it["machine"] for it in second}
    assert [it["name"] for it in second if it["machine"] == hosts.addresses[0]] == ["client-0"]
    assert "LMDB stores must not be on NFS" in errors
    for nodes in (first, second):
        holders = [it for it in nodes if it["gpus"]]
        assert [it["role"] for it in holders] == ["miner"] * 4
        assert len({(it["machine"], *it["gpus"]) for it in holders}) == 4
    if not find_spec("cupy"):
        assert "miner-0, miner-1, miner-2, miner-3 will compute on the CPU" in errors
        assert all("CuPy is not installed" in it["gpu_error"] for it in holders)


def test_a_program_ends_within_seconds_of_its_task_though_a_worker_was_lost(hosts):
    for host in range(3):
        hosts.start_ray(host, "--num-cpus=2")
    with hosts.start(0, "-c", TRAIN, hosts.head, stdout=subprocess.PIPE) as driver:
        assert any(line.startswith("training") and int(line.split()[1]) for line in driver.stdout)
        print("UNPLUG", time.ctime(), flush=True)
        hosts.unplug(2)
        assert any(line.startswith("done") for line in driver.stdout)
        print("DONE", time.ctime(), flush=True)
        done_at = time.monotonic()
        backends = json.loads(driver.stdout.readline())
        print("RESULT", time.monotonic() - done_at)
    print("EXIT", time.monotonic() - done_at)
    assert driver.returncode == 0
    assert list(backends.values()) == [["numpy"]] * 2
    # Ray gives a silent machine up only after about a minute.
    assert time.monotonic() - done_at < 20
