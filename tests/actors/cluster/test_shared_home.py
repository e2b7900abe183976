"""A head and two workers, which all see one home. Their GPUs are only declared."""

import json
import subprocess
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
WAIT = """
import contextlib, sys
import pouw_ray as pouw

with pouw.Network.start(address=sys.argv[1]) as network:
    job = network.submit(pouw.Dataset.digits())
    input("submitted\\n")
    with contextlib.suppress(TimeoutError):
        job.wait(timeout=6)
    print(sum(not node["is_up"] for node in network.status()["nodes"]), flush=True)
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


def test_a_program_that_has_lost_a_worker_ends_without_waiting_for_ray_to_give_it_up(hosts):
    for host in range(2):
        hosts.start_ray(host, "--num-cpus=2")
    driver = hosts.start(0, "-c", WAIT, hosts.head, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert driver.stdout.readline() == "submitted\n"
    hosts.unplug(1)
    print(file=driver.stdin, flush=True)
    assert int(driver.stdout.readline()) >= 6
    # Less than an errand on the lost machine would be waited for.
    driver.communicate(timeout=15)
    assert driver.returncode == 0
