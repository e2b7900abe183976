"""Where the time goes: an iteration step by step, the kernels beside plain torch, nonces, and a verification.

    python -m benchmarks.steps

Everything runs on one thread, and all times are medians in milliseconds.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import torch

import pouw_ray as pouw
from actors import wire
from actors.catalogue import Population
from actors.miner.prospector import Prospector
from actors.simulator.world import World
from actors.verifier.reviewing import Reviewer
from benchmarks.harness import MINERS, read_fashion, read_task, save
from benchmarks.simulated import train_simulated
from chain.crypto import signed
from chain.task import slots
from chain.work.backends import choose_backend
from chain.work.engine import Engine
from chain.work.network import Network

_STEPS: dict[str, tuple[type, str]] = {
    "look-ahead weights": (Engine, "_set_weights"),
    "forward": (Network, "forward"),
    "backward": (Network, "backward"),
    "optimiser, residual and map": (Engine, "_update_residual"),
    "hashes": (Engine, "_hash"),
    "whole iteration": (Engine, "iterate"),
}


class Stopwatch:
    """Times methods of the production classes while a task runs through them."""

    def __init__(self) -> None:
        self.times: dict[str, list[float]] = defaultdict(list)
        self.originals: list[tuple[type, str, Any]] = []

    def watch(self, label: str, owner: type, name: str, when: Callable[..., bool]) -> None:
        original = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            is_timed, started = when(*arguments), time.thread_time()
            result = original(*arguments)
            if is_timed:
                self.times[label].append(1e3 * (time.thread_time() - started))
            return result

        self.originals.append((owner, name, owner.__dict__.get(name)))
        setattr(owner, name, timed)

    def stop(self) -> None:
        for owner, name, original in self.originals:
            setattr(owner, name, original) if original else delattr(owner, name)


def measure_task(name: str, epochs: int, iteration_ms: int) -> dict[str, float]:
    watch, world = Stopwatch(), World(0, Population(miner=MINERS[name]))
    world.iteration_ms = iteration_ms
    task = pouw.Task.from_dict(read_task(name, stop={"epochs": epochs}))
    for label, (owner, method) in _STEPS.items():
        watch.watch(
            label,
            owner,
            method,
            lambda it, *_: it.recipe.input_shape == (1, 28, 28) and it.backend.name != "numpy",
        )
    watch.watch(
        "nonces", Prospector, "find_nonce", lambda _, trainer, *rest: not trainer.assignment.is_standing
    )

    def is_fresh(_: Reviewer, candidate: wire.Candidate, *rest: Any) -> bool:
        # In one process, a verifier would find signatures that other roles have checked in these caches.
        signed._recover.cache_clear()
        slots._is_beacon.cache_clear()
        return not candidate.task.is_standing

    watch.watch("verifying a block", Reviewer, "verify", is_fresh)
    try:
        train_simulated(read_fashion(), task, MINERS[name], 0, world)
    finally:
        watch.stop()
    times = watch.times
    found = {label: median(times[label]) for label in (*_STEPS, "verifying a block") if times[label]}
    # A miner stops drawing once it has won, so the cost of a full draw is charged to every iteration.
    found["nonces' share of an iteration"] = median(times["nonces"]) / found["whole iteration"]
    return found | {"verification in iterations": found["verifying a block"] / found["whole iteration"]}


def _time(action: Callable[[], object]) -> float:
    times = []
    for _ in range(15):
        started = time.perf_counter()
        action()
        times.append(1e3 * (time.perf_counter() - started))
    return median(times)


def measure_kernels() -> dict[str, dict[str, float]]:
    """On the shapes of the wide task's middle layer."""
    backend, random = choose_backend(), np.random.default_rng(0)
    x, w = (random.standard_normal(shape, np.float32) for shape in ((512, 1024), (1024, 1024)))
    tx, tw, residual, tally = (
        torch.tensor(x),
        torch.tensor(w),
        np.zeros(w.size, np.float32),
        np.zeros(w.size, np.int32),
    )
    a, b, out, flat = (
        backend.round_operand(x, 127),
        backend.round_operand(w, 127),
        np.empty_like(residual),
        w.reshape(-1),
    )
    t_residual, t_tally, t_flat = torch.zeros(w.size), torch.zeros(w.size, dtype=torch.int32), tw.flatten()

    def drain() -> None:
        t_residual.add_(t_flat, alpha=0.001)
        (over,) = (t_residual.abs() > 1).nonzero(as_tuple=True)
        t_residual[over] -= t_residual[over].sign()

    pairs = {
        "product": (lambda: backend.product(a, b), lambda: tx @ tw),
        "rounding": (
            lambda: backend.round_operand(w, 127),
            lambda: (tw * (127 / tw.abs().max())).round().to(torch.int8),
        ),
        "look-ahead": (
            lambda: backend.look_ahead(flat, tally, 0.1, residual, 0.1, out),
            lambda: t_flat - 0.1 * t_tally - 0.1 * t_residual,
        ),
        "residual and map": (lambda: backend.drain(residual, flat, 0.001, 1.0), drain),
    }
    return {name: {"ours": _time(ours), "torch": _time(theirs)} for name, (ours, theirs) in pairs.items()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    tasks = {"reference": (3, 4), "wide": (2, 40), "cnn": (1, 30)}
    results = {name: measure_task(name, *settings) for name, settings in tasks.items()}
    save("steps", {"backend": choose_backend().name, "kernels": measure_kernels(), **results})
