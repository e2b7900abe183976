"""The same tasks in plain PyTorch, as its users would write them: one process, autocast, and DDP on Gloo.

python -m benchmarks.peers TASK float32|bfloat16|ddp
"""

import json
import os
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor, nn

from benchmarks.harness import read_fashion, read_task

# What a task trains on, once 30% is set apart for the test and 10% of the rest for validation.
TRAINING_ROWS = 37_800


def make_perceptron(*widths: int) -> nn.Sequential:
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
        nn.init.xavier_uniform_(layers[-2].weight)
        nn.init.zeros_(layers[-2].bias)
    return nn.Sequential(*layers[:-1])


def make_model(name: str) -> nn.Sequential:
    if name != "cnn":
        return make_perceptron(784, *((1024, 1024) if name == "wide" else (128, 64)), 10)
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3), nn.BatchNorm2d(16), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3), nn.BatchNorm2d(32), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Dropout(0.25), nn.Linear(800, 10)),
    )


def fit(
    model: nn.Module, task: dict[str, Any], inputs: Tensor, targets: Tensor, autocast: bool = False
) -> float:
    """Returns the seconds that the loop took."""
    kind = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam}[task["optimizer"]["type"]]
    optimizer = kind(model.parameters(), lr=task["optimizer"]["learning_rate"])
    criterion = nn.MSELoss() if targets.is_floating_point() else nn.CrossEntropyLoss()
    started = time.perf_counter()
    for _ in range(task["stop"]["epochs"]):
        for batch in torch.randperm(len(inputs)).split(task["batch_size"]):
            optimizer.zero_grad()
            with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
                loss = criterion(model(inputs[batch]), targets[batch])
            loss.backward()
            optimizer.step()
    return time.perf_counter() - started


def load_images(part: str) -> tuple[Tensor, Tensor]:
    rows = read_fashion(part).rows
    return torch.tensor(rows.features) / 255, torch.tensor(rows.targets).long()


@torch.no_grad()
def score(model: nn.Module) -> float:
    inputs, targets = load_images("t10k")
    guesses = torch.cat([model.eval()(part).argmax(1) for part in inputs.split(1_000)])
    return float((guesses == targets).float().mean())


def run(name: str, mode: str, rank: int = 0, ranks: int = 1) -> None:
    torch.manual_seed(rank)
    task, model = read_task(name), make_model(name)
    inputs, targets = (tensor[rank:TRAINING_ROWS:ranks] for tensor in load_images("train"))
    trained = nn.parallel.DistributedDataParallel(model) if mode == "ddp" else model
    seconds = fit(trained, task, inputs, targets, autocast=mode == "bfloat16")
    if rank == 0:
        samples = TRAINING_ROWS * task["stop"]["epochs"]
        print(json.dumps({"samples_per_second": samples / seconds, "accuracy": score(model)}))


def _run_rank(rank: int, name: str, ranks: int, rendezvous: Path) -> None:
    torch.set_num_threads(max((os.cpu_count() or 1) // ranks, 1))
    distributed.init_process_group("gloo", init_method=rendezvous.as_uri(), rank=rank, world_size=ranks)
    run(name, "ddp", rank, ranks)
    distributed.destroy_process_group()


def main(name: str, mode: str) -> None:
    if mode != "ddp":
        run(name, mode)
        return
    # One rank for each core, each with the task's batch size, as each miner has.
    ranks = os.cpu_count() or 2
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_run_rank, (name, ranks, Path(folder, "rendezvous")), ranks)


if __name__ == "__main__":
    main(*sys.argv[1:])
