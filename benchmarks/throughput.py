"""Samples per second of `pouw train`, with everything on, beside plain PyTorch on the same cores.

python -m benchmarks.throughput [--runs N] [--no-vnni] [TASK ...]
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

from benchmarks.harness import MINERS, TASKS, TRAIN_IMAGES, save, score_t10k
from pouw_ray.model_file import MODEL_FILE_NAME, read_model_file

PEERS = ("float32", "bfloat16", "ddp")
_WITHOUT_VNNI = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
}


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


def compare(name: str, runs: int, peers: list[str]) -> dict[str, dict[str, float]]:
    """Medians of runs that take turns, so that a change in the machine's mood hits all alike."""
    found: dict[str, list[dict[str, float]]] = {contender: [] for contender in ("pouw", *peers)}
    for _ in range(runs):
        found["pouw"].append(run_pouw(TASKS / f"{name}.yaml", MINERS[name]))
        for peer in peers:
            found[peer].append(_time_command("benchmarks.peers", name, peer))
    medians = {who: {key: median(run[key] for run in its) for key in its[0]} for who, its in found.items()}
    for peer in peers:
        medians[peer]["pouw_ratio"] = (
            medians["pouw"]["samples_per_second"] / medians[peer]["samples_per_second"]
        )
    return medians


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(MINERS))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--no-vnni", action="store_true", help="hold every contender to AVX2")
    arguments = parser.parse_args()
    os.environ.update(_WITHOUT_VNNI if arguments.no_vnni else {})
    results = {name: compare(name, arguments.runs, arguments.peers) for name in arguments.tasks}
    save("throughput-no-vnni" if arguments.no_vnni else "throughput", results)


if __name__ == "__main__":
    main()
