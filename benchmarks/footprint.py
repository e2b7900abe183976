"""Time and memory of `pouw demo` and `pouw --help`, an idle network's CPU, and memory over 20 tasks.

python -m benchmarks.footprint [commands|endurance|idle-ray]
"""

import json
import subprocess
import sys
import tempfile
import time
from statistics import median
from typing import Any

import psutil
import ray

import pouw_ray as pouw
from actors.cluster.connection import RayConnection
from actors.roles.catalogue import NodeCounts
from benchmarks.harness import measure_cpu, measure_pss, save

_POUW = [sys.executable, "-m", "pouw_ray"]
_TASKS = 20
_IDLE_SECONDS = 20


def run_demo() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        started, peak = time.perf_counter(), 0.0
        process = subprocess.Popen([*_POUW, "demo", "--out", out, "--json"], stdout=subprocess.PIPE)
        while True:
            try:
                output = process.communicate(timeout=3)[0]
                break
            except subprocess.TimeoutExpired:
                peak = max(peak, measure_pss(psutil.Process().children(recursive=True)))
        seconds = time.perf_counter() - started
    return {"seconds": seconds, "pss_gb": peak, "accuracy": json.loads(output)["test_metrics"]["accuracy"]}


def time_help() -> float:
    started = time.perf_counter()
    subprocess.run([*_POUW, "--help"], capture_output=True, check=True)
    return time.perf_counter() - started


def measure_commands() -> dict[str, Any]:
    demos = [run_demo() for _ in range(3)]
    medians = {key: median(demo[key] for demo in demos) for key in demos[0]}
    return {"demo": medians, "demo_runs": demos, "help_seconds": median(time_help() for _ in range(5))}


def measure_endurance() -> dict[str, Any]:
    """All of Ray's own processes are counted too."""
    task = pouw.Task.from_dict({"stop": {"epochs": 3}, "tau": 0.1, "batch_size": 32})
    with pouw.Network.start() as network:
        memory = []
        for seed in range(_TASKS):
            network.submit(pouw.Dataset.digits(), task, seed=seed).result()
            memory.append(round(measure_pss(psutil.Process().children(recursive=True)), 3))
        time.sleep(15)
        processes, height = psutil.Process().children(recursive=True), network.chain.head()["height"]
        before = measure_cpu(processes)
        time.sleep(_IDLE_SECONDS)
        idle_cores = (measure_cpu(processes) - before) / _IDLE_SECONDS
        idle_blocks = network.chain.head()["height"] - height
        faults = sum(node["faults"] for node in network.status()["nodes"])
    return {
        "pss_gb_after_each_task": memory,
        "idle_cores": idle_cores,
        "idle_blocks": idle_blocks,
        "faults": faults,
    }


def measure_idle_ray() -> float:
    """The floor under an idle network: the cores that Ray takes for as many actors that do nothing."""
    session = RayConnection(None)
    try:
        empty = ray.remote(num_cpus=0)(type("Empty", (), {}))
        actors = [empty.remote() for _ in NodeCounts().list_names()]
        ray.get([actor.__ray_ready__.remote() for actor in actors])
        time.sleep(2)
        processes = psutil.Process().children(recursive=True)
        before = measure_cpu(processes)
        time.sleep(_IDLE_SECONDS / 2)
        return (measure_cpu(processes) - before) / (_IDLE_SECONDS / 2)
    finally:
        session.close()


if __name__ == "__main__":
    parts = {"commands": measure_commands, "endurance": measure_endurance, "idle-ray": measure_idle_ray}
    for name in sys.argv[1:] or parts:
        save(name, parts[name]())
