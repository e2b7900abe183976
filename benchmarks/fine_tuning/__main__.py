"""Runs each workload through the command line, uses its result as a user would, and then runs the peer."""

import argparse
import csv
import io
import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from transformers import pipeline

import benchmarks.fine_tuning
from benchmarks.fine_tuning.peer import run_peer
from benchmarks.fine_tuning.workloads import WORKLOADS, Workload
from benchmarks.harness import measure_pss, save
from chain.task.spec.schedule import count_planned_iterations
from pouw_ray.pretrained.hub import find_model
from pouw_ray.pretrained.inputs import prepare_queries
from pouw_ray.pretrained.tuned import read_tuned_model
from pouw_ray.result.history_file import HISTORY_FILE_NAME, decode_history

_POUW = (sys.executable, "-m", "pouw_ray")
_SAMPLE_SECONDS = 4
_KEPT_KEYS = ("base_metrics", "test_metrics", "epochs", "iterations", "train_seconds", "blocks", "slashed")


def _pouw(*arguments: object) -> str:
    return subprocess.run(
        [*_POUW, *map(str, arguments)], stdout=subprocess.PIPE, check=True, text=True
    ).stdout


def _kill_miner(processes: list[psutil.Process], home: Path) -> bool:
    lock = str(home / "nodes" / "miner-0" / "lock")
    for process in processes:
        with suppress(psutil.Error):
            if any(file.path == lock for file in process.open_files()):
                process.kill()
                return True
    return False


def _train(workload: Workload, scratch: Path, kills_miner: bool) -> dict[str, Any]:
    """The memory is that of the command and all that it starts, Ray included."""
    home, log, started = scratch / "home", scratch / "progress", time.perf_counter()
    options = (*workload.options, "--model", workload.model, "--home", home, "--out", scratch / "result")
    command = [*_POUW, "train", *map(str, (workload.data, *options)), "--json"]
    peak_gb, has_killed, output = 0.0, False, None
    with log.open("w") as errors, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as process:
        while output is None:
            try:
                output = process.communicate(timeout=_SAMPLE_SECONDS)[0]
            except subprocess.TimeoutExpired:
                family = psutil.Process().children(recursive=True)
                peak_gb = max(peak_gb, measure_pss(family))
                if kills_miner and not has_killed and re.search(r" [4-9]\d%, ", log.read_text()):
                    has_killed = _kill_miner(family, home)
    if process.returncode:
        sys.exit(log.read_text())
    seconds, result = time.perf_counter() - started, json.loads(output)
    history = decode_history((scratch / "result" / HISTORY_FILE_NAME).read_bytes())[1]
    definition = history.assignment.definition
    batches = result["iterations"] * definition.batch_size / definition.config.graph_model.step_rows
    entries = sum(message.entry_count for slot in history.slots for message in slot.body.messages)
    return {key: result[key] for key in _KEPT_KEYS} | {
        "planned_iterations": count_planned_iterations(history.assignment),
        "trained_weights": result["parameters"],
        "message_kb_for_a_batch": result["update_bytes"] / batches / 1e3,
        "bytes_for_an_entry": result["update_bytes"] / entries,
        "killed_a_miner": has_killed,
        "pss_gb": peak_gb,
        "seconds": seconds,
    }


def _use(workload: Workload, scratch: Path) -> dict[str, Any]:
    """Predicts with the result, and asks its export too unless that would take long."""
    result, export, published = scratch / "result", str(scratch / "export"), find_model(workload.model)
    _pouw("export", result, export)
    if workload.unseen is None:
        [answer] = pipeline("text-generation", export)("ROMEO:\n", max_new_tokens=30, do_sample=False)
        return {"export_says": answer["generated_text"]}
    preprocessing = read_tuned_model(result / "model.safetensors").provenance.preprocessing
    queries = prepare_queries(preprocessing, published.folder, workload.unseen)
    ours = [
        row["prediction"] for row in csv.DictReader(io.StringIO(_pouw("predict", result, workload.unseen)))
    ]
    found = {"unseen_accuracy": _share_equal(ours, [preprocessing.labels[it] for it in queries.targets])}
    if preprocessing.modality == "text":
        texts = [queries.samples(number) for number in range(len(ours))]
        theirs = pipeline("text-classification", export)(texts, batch_size=16)
        found["export_agrees"] = _share_equal(ours, [it["label"] for it in theirs])
    return found


def _share_equal(ours: list[str], theirs: list[str]) -> float:
    return sum(a == b for a, b in zip(ours, theirs, strict=True)) / len(ours)


def main() -> None:
    description = benchmarks.fine_tuning.__doc__
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--kill-miner", action="store_true", help="with SIGKILL, once 40%% is trained")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--keep", type=Path, help="an empty folder in which to leave the homes and results")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for name in arguments.workloads:
            scratch = Path(arguments.keep or temporary, name).resolve()
            scratch.mkdir(parents=True)
            workload = WORKLOADS[name](arguments.data, scratch)
            found = {"pouw": _train(workload, scratch, arguments.kill_miner)}
            print(name, found, file=sys.stderr)
            found["pouw"] |= _use(workload, scratch)
            if not arguments.no_peer:
                found["float32"] = run_peer(workload, scratch / "result")
            save(f"fine-tuning-{name}", found)


if __name__ == "__main__":
    main()
