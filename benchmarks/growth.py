"""How the network grows: more miners on Ray and in the simulator, a larger model, and a longer history.

python -m benchmarks.growth [ray|simulated] [MINERS ...]
"""

import sys
import tempfile
import time
from collections import Counter
from functools import lru_cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import pouw_ray as pouw
from actors.core.context import Effect, Gossip, Send, SendCached
from actors.core.wire import unpack
from actors.roles.catalogue import NodeCounts, find_role
from actors.roles.replica.role import Replica
from actors.simulator.packet_filter import is_in_session
from actors.simulator.world import Host, World
from benchmarks.harness import TRAIN_IMAGES, read_fashion, read_task, save, score_t10k
from benchmarks.simulated import train_simulated
from chain.codec import encode
from pouw_ray.result.audit import audit_result

_EPOCHS = 6
_ROUNDS = 4
_ITERATION_MS = 50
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
    task = pouw.Task.from_dict(read_task("reference", **({"stop": {"epochs": _EPOCHS}} | changes)))
    result = network.submit(read_fashion(), task, miners=miners).result()
    it = result.to_dict()
    found = {
        "samples_per_second": it["samples"] / it["train_seconds"],
        "accuracy": score_t10k(result._delivered.model),
    }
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
                results["2 miners, 10 times the history"] = run_on_ray(
                    network, 2, True, stop={"epochs": 10 * _EPOCHS}
                )
        print(results, file=sys.stderr)
    return results


def _make_small_task(miners: int) -> tuple[pouw.Dataset, pouw.Task]:
    """Ten weights, so that it is the protocol's own bytes that are counted."""
    features = np.random.default_rng(0).normal(size=(miners * _ROUNDS * 10, 4)).astype(np.float32)
    task = {
        "model": {"layers": [{"dense": {"units": 2}}]},
        "optimizer": {"type": "sgd", "learning_rate": 0.01},
        "tau": 0.5,
        "batch_size": 8,
        "stop": {"epochs": 1},
        "test_fraction": 0.1,
    }
    return pouw.Dataset.from_arrays(features, (features.sum(axis=1) > 0).astype(int)), pouw.Task.from_dict(
        task
    )


def count_traffic(miners: int) -> dict[str, Any]:
    """What one node receives within the task for each round, in which every miner does one iteration."""
    world, sent = World(0, NodeCounts(miner=miners)), list[tuple[Host, Send]]()
    world.iteration_ms = _ITERATION_MS

    def observe(host: Host, effect: Effect) -> None:
        match effect:
            case Send():
                sent.append((host, effect))
            case SendCached(to, key):
                sent.append((host, Send((to,), host.packet_cache[key])))
            case Gossip(packet):
                others = tuple(it.keys.node for it in world.list_hosts("replica") if it is not host)
                sent.append((host, Send(others, packet)))

    world.observers.append(observe)
    # Records are frozen, so all recipients can share one. A copy for each would not fit this one process.
    with patch("actors.core.role.unpack", lru_cache(maxsize=4_096)(unpack)):
        trained = train_simulated(*_make_small_task(miners), miners, 0, world)
    packets, sizes, task_state = Counter[str](), Counter[str](), trained.slots[-1].task_state
    for host, send in sent:
        if find_role(host.name) == "replica":
            sizes["replica"] += len(send.to) * len(send.packet)
        elif is_in_session(trained.task.terms.session, send.packet):
            for role in map(find_role, map(world.name_node, send.to)):
                packets[role] += 1
                sizes[role] += len(send.packet)
    shares = {
        role: task_state.recorded / miners * len(world.list_hosts(role)) for role in ("miner", "supervisor")
    }
    blocks = world.get_role("replica-0", Replica).chain.head.tip.height * len(world.list_hosts("replica"))
    messages = [message for slot in trained.slots for message in slot.body.messages]
    return {
        **{it: {"packets": packets[it] / n, "kilobytes": sizes[it] / n / 1e3} for it, n in shares.items()},
        "message_kilobytes": sum(len(encode(message)) for message in messages) / len(messages) / 1e3,
        "replica_kilobytes_sent_per_block": sizes["replica"] / blocks / 1e3,
    }


def measure_simulated(counts: list[int]) -> dict[str, Any]:
    return {f"{miners} miners": count_traffic(miners) for miners in counts or (4, 16, 64, 256)}


if __name__ == "__main__":
    parts = {"ray": measure_on_ray, "simulated": measure_simulated}
    for part in sys.argv[1:2] or parts:
        save(f"growth-{part}", parts[part](list(map(int, sys.argv[2:]))))
