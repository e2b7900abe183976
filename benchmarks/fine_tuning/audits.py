"""A short run of each pretrained model, audited under both imitated processors.

python -m benchmarks.fine_tuning.audits --data FOLDER [WORKLOAD ...]
"""

import argparse
import csv
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.fine_tuning.workloads import WORKLOADS
from benchmarks.hardware import OTHER_HARDWARE
from benchmarks.harness import save

_ROWS, _TEXT_BYTES, _IMAGES_OF_A_CLASS = 160, 3_000, 8


def shorten(data: Path, scratch: Path) -> Path:
    short = scratch / f"short{data.suffix}"
    if data.is_dir():
        for folder in sorted(data.iterdir())[:2]:
            (short / folder.name).mkdir(parents=True)
            for image in sorted(folder.iterdir())[:_IMAGES_OF_A_CLASS]:
                shutil.copy(image, short / folder.name)
    elif data.suffix == ".csv":
        with data.open(newline="") as source, short.open("w", newline="") as target:
            header, *rows = csv.reader(source)
            csv.writer(target).writerows([header, *rows[: 4 * _ROWS : 4]])
    else:
        short.write_bytes(data.read_bytes()[:_TEXT_BYTES])
    return short


def run_pouw(arguments: tuple[object, ...], environment: dict[str, str]) -> dict[str, Any]:
    command, started = [sys.executable, "-m", "pouw_ray", *map(str, arguments), "--json"], time.perf_counter()
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)
    found = {"error": done.stdout + done.stderr[-500:]} if done.returncode else json.loads(done.stdout)
    return found | {"command_seconds": round(time.perf_counter() - started)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--keep", type=Path, help="an empty folder in which to leave the results")
    arguments, results = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as temporary, ThreadPoolExecutor(len(OTHER_HARDWARE)) as pool:
        for name in arguments.workloads:
            scratch = Path(arguments.keep or temporary, name)
            scratch.mkdir(parents=True)
            workload, task, out = (
                WORKLOADS[name](arguments.data, scratch),
                scratch / "task.yaml",
                scratch / "result",
            )
            data = shorten(workload.data, scratch)
            task.write_text("stop: {epochs: 1}")
            trained = run_pouw(("train", data, "--model", workload.model, "--task", task, "--out", out), {})
            if "error" in trained:
                sys.exit(trained["error"])
            audits = pool.map(partial(run_pouw, ("audit", out, data)), OTHER_HARDWARE.values())
            results[name] = dict(zip(OTHER_HARDWARE, audits, strict=True))
            print(name, results[name], file=sys.stderr)
    save("fine-tuning-audits", results)
    sys.exit(any("error" in audit for audits in results.values() for audit in audits.values()))


if __name__ == "__main__":
    main()
