"""`pouw doctor`: the arithmetic back ends of this machine."""

import time
from importlib.metadata import version
from typing import Any

import numpy as np

from chain.work import (
    Constant,
    Dense,
    IterationPosition,
    Relu,
    Rows,
    Sgd,
    TrainingConfig,
    choose_backend,
    fit_scaling,
    get_backend,
    open_engine,
    report_backends,
)

_BATCH_ROWS = 256
_SECONDS = 0.5
_LAYERS = (Dense(512), Relu(), Dense(10))
_CONFIG = TrainingConfig(
    (784,), 10, _LAYERS, "cross_entropy", "xavier", Sgd(0.01), Constant(), 0.05, "standard"
)


def examine() -> dict[str, Any]:
    backends = [
        {
            "name": found.name,
            "available": found.available,
            "passed": found.passed,
            "reason": found.reason,
            "samples_per_second": _measure(found.name) if found.passed else None,
        }
        for found in report_backends()
    ]
    versions = {name: version(name) for name in ("pouw-ray", "ray", "torch", "numba", "numpy")}
    return {"chosen": choose_backend().name, "backends": backends, "versions": versions}


def _measure(name: str) -> int:
    """A back end's rows a second, in whole iterations of a 784-512-10 network on one thread, with hashes."""
    random = np.random.default_rng(0)
    batch = Rows(random.random((_BATCH_ROWS, 784), np.float32), random.integers(0, 10, _BATCH_ROWS, np.int32))
    engine = open_engine(_CONFIG, fit_scaling(_CONFIG, batch), bytes(32), get_backend(name))
    state, count = engine.initial_state(), 0
    engine.iterate(state, batch, [], IterationPosition(0, 0, 0, 1))
    started = time.perf_counter()
    while (seconds := time.perf_counter() - started) < _SECONDS:
        count += 1
        engine.iterate(state, batch, [], IterationPosition(0, count, 0, 1))
    return round(count * _BATCH_ROWS / seconds)
