"""Samples per second of `pouw train`, with everything on, beside plain PyTorch on the same cores.

python -m benchmarks.throughput [--runs N] [--variant no-vnni|calls-only] [TASK ...]

`no-vnni` holds every contender to AVX2. `calls-only` sends every packet by a Ray call, as between machines.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.hardware import OTHER_HARDWARE
from benchmarks.harness import MINERS, TASKS, TRAIN_IMAGES, save, score_t10k
from pouw_ray.models.model_file import MODEL_FILE_NAME, read_model_file

PEERS = ("float32", "bfloat16", "ddp")
_VARIANTS = {"no-vnni": OTHER_HARDWARE["avx2"], "calls-only": {"POUW_SHORT_CUT": "0"}}


def _time_command(*arguments: object) -> dict[str, float]:
    started = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-m", *map(str, arguments)], capture_output=True, check=True
    ).stdout
    return {**json.loads(output), "command_seconds": time.perf_counter() - started}


def run_pouw(task: Path, miners: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        it = _time_command(
            "pouw_ray", "train", TRAIN_IMAGES, "--task", task, "--miners", miners, "--out", out, "--json"
        )
        accuracy = score_t10k(read_model_file(Path(out, MODEL_FILE_NAME))[0])
    return {
        "samples_per_second": it["samples"] / it["train_seconds"],
        "accuracy": accuracy,
        "command_seconds": it["command_seconds"],
        "share_of_dense_bytes": it["update_bytes"] / it["dense_bytes"],
        "blocks": it["blocks"],
        "audits": it["audits"],
    }


def compare(name: str, runs: int, peers: list[str]) -> dict[str, dict[str, Any]]:
    """Medians of runs that take turns, so that a change in the machine's speed hits all alike."""
    found: dict[str, list[dict[str, float]]] = {contender: [] for contender in ("pouw", *peers)}
    for _ in range(runs):
        found["pouw"].append(run_pouw(TASKS / f"{name}.yaml", MINERS[name]))
        for peer in peers:
            found[peer].append(_time_command("benchmarks.peers", name, peer))
        print(
            name, {who: round(its[-1]["samples_per_second"]) for who, its in found.items()}, file=sys.stderr
        )
    results: dict[str, dict[str, Any]] = {}
    for who, its in found.items():
        results[who] = {key: median(run[key] for run in its) for key in its[0]}
        results[who]["each_run"] = [run["samples_per_second"] for run in its]
        results[who]["pouw_ratio"] = (
            results["pouw"]["samples_per_second"] / results[who]["samples_per_second"]
        )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="*", default=list(MINERS))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--variant", choices=_VARIANTS)
    arguments = parser.parse_args()
    os.environ.update(_VARIANTS.get(arguments.variant, {}))
    # Or the first run would include compiling the kernels.
    _time_command("pouw_ray", "doctor", "--json")
    results = {name: compare(name, arguments.runs, arguments.peers) for name in arguments.tasks}
    save(f"throughput-{arguments.variant}" if arguments.variant else "throughput", results)


if __name__ == "__main__":
    main()
