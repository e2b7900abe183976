"""The runs whose hashes are part of the protocol.

`python -m tests.chain.work.golden` prints golden.json. Given thread counts, it prints the hashes of every
CPU back end that passes its self-test, for each count.
"""

import json
import sys

from chain.crypto.hashes import hash_of
from chain.work import evaluate
from chain.work.backends import report_backends
from chain.work.config.optimizers import Adagrad, Adam, Rmsprop, Sgd
from chain.work.config.schedules import Cosine, StepDecay
from chain.work.layers import (
    AvgPool,
    BatchNorm,
    Conv2d,
    Dense,
    Dropout,
    Flatten,
    LeakyRelu,
    MaxPool,
    Relu,
    Sigmoid,
    Tanh,
)
from chain.work.model.backend_choice import get_backend
from tests.chain.work.examples import (
    BINARY,
    IMAGE,
    REGRESSION,
    make_batches,
    make_config,
    make_engine,
    make_rows,
    tally_of,
    train,
)


def _between(layer):
    return make_config(Dense(16), layer, Dense(3))


def _on_images(*layers, **changes):
    return make_config(*layers, Flatten(), Dense(3), input_shape=IMAGE, **changes)


_CNN = Conv2d(4, 3, padding=1), BatchNorm(), Relu(), MaxPool(2), Conv2d(6, 2), Dropout(0.25)
CONFIGS = {
    "relu": _between(Relu()),
    "leaky_relu": _between(LeakyRelu(0.1)),
    "sigmoid": _between(Sigmoid()),
    "tanh": _between(Tanh()),
    "dropout": _between(Dropout(0.3)),
    "batch_norm": _between(BatchNorm()),
    "conv2d": _on_images(Conv2d(3, 2), Conv2d(4, 3, stride=2, padding=1)),
    "max_pool": _on_images(Conv2d(4, 3), MaxPool(2)),
    "avg_pool": _on_images(Conv2d(6, 2), AvgPool(2), optimizer=Sgd(0.3)),
    "binary_cross_entropy": make_config(Dense(16), Relu(), Dense(1), **BINARY),
    "mean_squared_error": make_config(Dense(16), Relu(), Dense(1), optimizer=Sgd(0.03), **REGRESSION),
    "momentum": make_config(optimizer=Sgd(0.02, momentum=0.9, weight_decay=0.01)),
    "adam": make_config(optimizer=Adam(0.01), tau=2.0),
    "adagrad": make_config(optimizer=Adagrad(0.05), tau=0.5),
    "rmsprop": make_config(optimizer=Rmsprop(0.005), tau=2.0),
    "he": make_config(initializer="he"),
    "step": make_config(schedule=StepDecay(3, 0.5)),
    "cosine": make_config(schedule=Cosine(0.1)),
    "cnn": _on_images(*_CNN, optimizer=Adam(0.01), tau=2.0),
    "high": _on_images(*_CNN, precision="high"),
    # Large enough for libraries to split products among threads, and for sums of over 1,024 terms.
    "wide": make_config(Flatten(), Dense(96), Relu(), Dense(3), input_shape=(1, 36, 36), optimizer=Sgd(0.01)),
    "diverging": make_config(Dense(16), Dense(1), optimizer=Sgd(3.0), **REGRESSION),
}


def compute_hashes(config, backend):
    """After 50 iterations by each of two miners."""
    engine, rows = make_engine(config, backend), make_rows(config)
    states, outcomes = train(engine)
    model = engine.build_model(tally_of(config, outcomes), make_batches(rows))
    metrics = engine.validate(states[0], make_batches(rows)), evaluate(model, rows, backend)
    return {
        "state": hash_of("golden", engine.hash_state(states[0])).hex(),
        "outcomes": hash_of("golden", outcomes).hex(),
        "model": hash_of("golden", model, metrics).hex(),
    }


def compute_all(backend):
    return {name: compute_hashes(config, backend) for name, config in CONFIGS.items()}


if __name__ == "__main__":
    if sys.argv[1:]:
        names = [report.name for report in report_backends() if report.passed and report.name != "gpu"]
        runs = [(name, int(threads)) for name in names for threads in sys.argv[1:]]
        found = {f"{name} {threads}": compute_all(get_backend(name, threads)) for name, threads in runs}
    else:
        found = compute_all(get_backend("numpy"))
    print(json.dumps(found, indent=2))
