import os
import random
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import ray

from actors.cluster import forking
from actors.cluster.connection import RayConnection
from tests.pouw_ray.processes import list_living, wait_until

pytestmark = [
    pytest.mark.ray,
    pytest.mark.skipif(not forking.can_fork(), reason="workers are not forked here"),
]


def start_probe(**options):
    @ray.remote(num_cpus=0, max_restarts=1, max_task_retries=-1, **options)
    class Probe:
        def describe(self):
            return {
                "pid": os.getpid(),
                "parent": os.getppid(),
                "has_torch": "torch" in sys.modules,
                "job": ray.get_runtime_context().get_job_id(),
                "random": [
                    random.random(),
                    np.random.random(),  # noqa: NPY002
                    float(sys.modules["torch"].rand(1, dtype=float)) if "torch" in sys.modules else None,
                ],
                "oom_score": Path("/proc/self/oom_score_adj").read_text(),
                "colour": os.environ.get("COLOUR"),
            }

    return Probe.remote()


def describe(probe):
    return ray.get(probe.describe.remote(), timeout=60)


def find_server(driver=None):
    (server,) = (
        it for it in psutil.Process(driver).children() if f"{forking.__name__}.server" in it.cmdline()
    )
    return server


def test_workers_are_forks_with_lives_of_their_own():
    with closing(RayConnection(None)):
        server, probes = find_server(), [start_probe(), start_probe()]
        one, other = map(describe, probes)
        assert (one["parent"], one["has_torch"]) == (server.pid, True)
        assert one["job"] == ray.get_runtime_context().get_job_id()
        assert len({*one["random"], *other["random"]}) == 6

        os.kill(one["pid"], signal.SIGKILL)
        again = describe(probes[0])
        assert again["pid"] != one["pid"]
        assert again["parent"] == server.pid
        assert describe(probes[1])["pid"] == other["pid"]

        special = describe(start_probe(runtime_env={"env_vars": {"COLOUR": "red"}}))
        assert (special["colour"], special["has_torch"]) == ("red", False)
        assert one["oom_score"] == special["oom_score"]
        family = psutil.Process().children(recursive=True)
    assert list_living(family) == []


def test_workers_outlive_the_server_and_then_start_the_ordinary_way():
    with closing(RayConnection(None)):
        probe = start_probe()
        before, server = describe(probe), find_server()
        server.kill()
        wait_until(lambda: not list_living([server]))
        assert not describe(start_probe())["has_torch"]
        assert describe(probe)["pid"] == before["pid"]
        orphan = psutil.Process(before["pid"])
        # Or it would end by itself, along with Ray.
        orphan.suspend()
    assert list_living([orphan]) == []


def test_forking_can_be_turned_off_and_ray_outlives_the_thread_that_started_it(monkeypatch):
    monkeypatch.setenv("POUW_FORK", "0")
    with ThreadPoolExecutor(1) as pool:
        connection = pool.submit(RayConnection, None).result()
    with closing(connection):
        assert not describe(start_probe())["has_torch"]


def test_the_server_and_its_forks_end_when_the_driver_is_killed():
    script = (
        "import sys, ray; from actors.cluster.connection import RayConnection; "
        "session = RayConnection(None); "
        "actor = ray.remote(type('Empty', (), {})).remote(); ray.get(actor.__ray_ready__.remote()); "
        "print(session._folder, flush=True); sys.stdin.read()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as driver:
        folder = driver.stdout.readline().strip()
        server, family = find_server(driver.pid), psutil.Process(driver.pid).children(recursive=True)
        forks = server.children()
        driver.kill()
    assert forks
    wait_until(lambda: not list_living([server, *forks]))
    # Ray's own agents would try for a minute to report it.
    for process in list_living(family):
        with suppress(psutil.Error):
            process.kill()
    shutil.rmtree(folder)
