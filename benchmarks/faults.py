"""On real Ray, a miner, the leader and a replica are each killed, and each frozen, in mid-task.

    python -m benchmarks.faults

Ray starts a killed actor again. A frozen one stays frozen until the task has ended.
"""

import os
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pouw_ray as pouw
from benchmarks.harness import TRAIN_IMAGES, read_fashion, read_task, save, score_t10k, wait_for
from pouw_ray.result.audit import audit_result

# The schedule takes the noise out of the last epoch, so that accuracies can be compared.
TASK = read_task("reference", stop={"epochs": 6}, schedule={"type": "cosine"})
SIGNALS = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}


def find_victim(network: pouw.Network, job: pouw.Job, victim: str) -> int:
    nodes = network.status()["nodes"]
    if victim != "leader":
        return int(next(node["pid"] for node in nodes if node["name"] == f"{victim}-1"))
    supervisors = sorted(
        (node for node in nodes if node["role"] == "supervisor"), key=lambda node: node["address"]
    )
    return int(supervisors[job.status()["epoch"] % len(supervisors)]["pid"])


def run_task(network: pouw.Network, victim: str | None = None, fault: str = "") -> dict[str, Any]:
    started, job = time.perf_counter(), network.submit(read_fashion(), pouw.Task.from_dict(TASK))
    wait_for(lambda: job.status()["epoch"] >= 2)
    pid = find_victim(network, job, victim) if victim else None
    if pid:
        os.kill(pid, SIGNALS[fault])
    try:
        result = job.result(timeout=600)
    finally:
        if pid and fault == "frozen":
            os.kill(pid, signal.SIGCONT)
    seconds, summary = time.perf_counter() - started, result.to_dict()
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
        replayed = audit_result(Path(folder), TRAIN_IMAGES)["replayed"]
    slashed = {node["name"]: node["offence"] for node in summary["slashed"]}
    found = {
        "accuracy": score_t10k(result._delivered.model),
        "seconds": seconds,
        "replayed": replayed,
        "slashed": slashed,
        "dismissed": {node["name"]: node["offence"] for node in summary["dismissed"]},
    }
    print(victim, fault, found, file=sys.stderr)
    return found


def main() -> bool:
    with pouw.Network.start() as network:
        results = {"undisturbed": run_task(network)}
        for victim in ("miner", "leader", "replica"):
            for fault in SIGNALS:
                results[f"{victim} {fault}"] = run_task(network, victim, fault)
    is_ok = all(abs(run["accuracy"] - results["undisturbed"]["accuracy"]) <= 0.01 for run in results.values())
    save("faults", {"ok": is_ok, **results})
    return is_ok


if __name__ == "__main__":
    sys.exit(not main())
