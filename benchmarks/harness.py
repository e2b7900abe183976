"""What the benchmarks share: workloads, the machine's description, and output."""

import json
import os
import platform
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil
import yaml

import pouw_ray as pouw
from chain.work import predict
from chain.work.model.model import Model

T = TypeVar("T")

OUT = Path(__file__).parent / "out"
TASKS = Path(__file__).parent / "tasks"
FASHION_MNIST = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
TRAIN_IMAGES = FASHION_MNIST / "train-images-idx3-ubyte.gz"
MINERS = {"reference": 3, "wide": 2, "cnn": 2}


@cache
def read_fashion(part: str = "train") -> pouw.Dataset:
    return pouw.Dataset.read(FASHION_MNIST / f"{part}-images-idx3-ubyte.gz")


def read_task(name: str, **changes: Any) -> dict[str, Any]:
    return dict(yaml.safe_load((TASKS / f"{name}.yaml").read_text()), **changes)


def score_t10k(model: Model) -> float:
    rows = read_fashion("t10k").rows
    return float(np.mean(predict(model, rows.features).argmax(axis=1) == rows.targets))


def wait_for(condition: Callable[[], T | None], seconds: float = 300) -> T:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"nothing happened for {seconds} s")
        time.sleep(0.1)
    return value


def sum_over(processes: Iterable[psutil.Process], measure: Callable[[psutil.Process], float]) -> float:
    total = 0.0
    for process in processes:
        with suppress(psutil.Error):
            total += measure(process)
    return total


def measure_pss(processes: Iterable[psutil.Process]) -> float:
    """In GB."""
    return sum_over(processes, lambda process: process.memory_full_info().pss / 1e9)


def measure_cpu(processes: Iterable[psutil.Process]) -> float:
    return sum_over(processes, lambda process: sum(process.cpu_times()[:2]))


def describe_machine() -> dict[str, Any]:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    return {
        "cpu": facts.get("model name", platform.machine()),
        "cores": os.cpu_count(),
        "vnni": "vnni" in facts.get("flags", ""),
        "load": round(os.getloadavg()[0], 1),
        "python": platform.python_version(),
    }


def save(name: str, results: object) -> None:
    text = json.dumps({"machine": describe_machine(), "results": results}, indent=2)
    OUT.mkdir(exist_ok=True)
    (OUT / f"{name}.json").write_text(text + "\n")
    print(text)
