"""How the network grows: more miners on Ray and in the simulator, a larger model, and a longer history.

python -m benchmarks.growth [ray|simulated] [MINERS ...]
"""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import pouw_ray as pouw
from actors.catalogue import Population, find_role
from actors.context import Effect, Send, SendShelved
from actors.simulator.world import Host, World
from benchmarks.harness import TRAIN_IMAGES, read_fashion, read_task, save, score_t10k
from benchmarks.simulated import train_simulated
from pouw_ray.result.audit import audit_result

_TEN_TIMES_WIDER = {
    "layers": [
        "flatten",
        {"dense": {"units": 1_280}},
        "relu",
        {"dense": {"units": 64}},
        "relu",
        {"dense": {"units": 10}},
    ]
}


def run_on_ray(
    network: pouw.Network, miners: int, is_audited: bool = False, **changes: Any
) -> dict[str, float]:
    task = pouw.Task.from_dict(read_task("reference", **({"stop": {"epochs": 3}} | changes)))
    result = network.submit(read_fashion(), task, miners=miners).result()
    it = result.to_dict()
    found = {"samples_per_second": it["samples"] / it["train_seconds"], "accuracy": score_t10k(result._model)}
    if is_audited:
        with tempfile.TemporaryDirectory() as folder:
            result.save(folder)
            started = time.perf_counter()
            audit_result(Path(folder), TRAIN_IMAGES)
            found["audit_seconds"] = time.perf_counter() - started
            found["history_mb"] = Path(folder, "history.bin").stat().st_size / 1e6
    return found


def measure_on_ray(counts: list[int]) -> dict[str, Any]:
    results = {}
    for miners in counts or (2, 4, 8, 16):
        with pouw.Network.start(miners) as network:
            results[f"{miners} miners"] = run_on_ray(network, miners, is_audited=miners == 2)
            if miners == 2:
                results["2 miners, 10 times the model"] = run_on_ray(network, 2, True, model=_TEN_TIMES_WIDER)
                results["2 miners, 10 times the history"] = run_on_ray(network, 2, True, stop={"epochs": 30})
        print(results, file=sys.stderr)
    return results


def count_traffic(miners: int) -> dict[str, Any]:
    """What one node of each role receives, for every iteration of one miner, from payment to delivery."""
    world, packets, sizes = World(0, Population(miner=miners)), Counter[str](), Counter[str]()
    world.iteration_ms = 50

    def observe(host: Host, effect: Effect) -> None:
        if isinstance(effect, Send | SendShelved):
            to, packet = (
                (effect.to, effect.packet)
                if isinstance(effect, Send)
                else ([effect.to], host.shelf[effect.key])
            )
            for role in map(find_role, map(world.name_node, to)):
                packets[role] += 1
                sizes[role] += len(packet)

    world.observers.append(observe)
    # Small, so that it is the protocol's bytes that are counted, and four iterations for each miner.
    features = np.random.default_rng(0).normal(size=(miners * 40, 4)).astype(np.float32)
    task = {
        "model": {"layers": [{"dense": {"units": 2}}]},
        "optimizer": {"type": "sgd", "learning_rate": 0.01},
    }
    task |= {"tau": 0.5, "batch_size": 8, "stop": {"epochs": 1}, "test_fraction": 0.1}
    dataset = pouw.Dataset.from_arrays(features, (features.sum(axis=1) > 0).astype(int))
    rounds = (
        train_simulated(dataset, pouw.Task.from_dict(task), miners, 0, world).slots[-1].roll.recorded / miners
    )
    shares = {role: rounds * len(world.list_hosts(role)) for role in ("miner", "supervisor", "replica")}
    return {
        role: {"packets": packets[role] / share, "kilobytes": sizes[role] / share / 1e3}
        for role, share in shares.items()
    }


def measure_simulated(counts: list[int]) -> dict[str, Any]:
    return {f"{miners} miners": count_traffic(miners) for miners in counts or (4, 16, 64, 256)}


if __name__ == "__main__":
    parts = {"ray": measure_on_ray, "simulated": measure_simulated}
    for part in sys.argv[1:2] or parts:
        save(f"growth-{part}", parts[part](list(map(int, sys.argv[2:]))))
