"""The data and the options of each run's task."""

import csv
import random
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from benchmarks.harness import read_fashion, read_task


class Workload(NamedTuple):
    data: Path
    options: tuple[object, ...]


def write_tickets(source: Path, rows: int, folder: Path) -> Workload:
    """A sample of BANKING77, whose file is sorted by class."""
    with (source / "banking77" / "train.csv").open(newline="", encoding="utf-8") as file:
        header, *records = csv.reader(file)
    with (folder / "tickets.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *random.Random(0).sample(records, min(rows, len(records)))])
    options = ("--model", "sentence-transformers/all-MiniLM-L6-v2", "--lora", 8, "--miners", 4)
    return Workload(folder / "tickets.csv", options)


def write_reference(rows: int, epochs: int | None, folder: Path) -> Workload:
    """The task `reference`, on the first rows of Fashion-MNIST. A row has 788 bytes."""
    sample, changes = read_fashion().rows[:rows], {"stop": {"epochs": epochs}} if epochs else {}
    np.savez(folder / "images.npz", x=sample.features, y=sample.targets)
    (folder / "task.yaml").write_text(yaml.safe_dump(read_task("reference", **changes)))
    return Workload(folder / "images.npz", ("--task", folder / "task.yaml", "--miners", 4))
