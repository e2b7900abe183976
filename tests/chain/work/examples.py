"""Small recipes and data that are the same on every machine."""

import math

import numpy as np

from chain.work import open_engine
from chain.work.config.optimizers import Sgd
from chain.work.config.schedules import Constant
from chain.work.config.training_config import TrainingConfig
from chain.work.layers import Dense, Relu
from chain.work.model.scaling import fit_scaling
from chain.work.numerics.message_map import add_to_tally
from chain.work.numerics.noise import random_words
from chain.work.numerics.rows import Rows
from chain.work.training.engine import IterationPosition

SEED = b"seed"
START = IterationPosition(miner=0, iteration=0, epoch=0, epochs=1)
IMAGE = (2, 9, 8)
REGRESSION = {"classes": 0, "loss": "mean_squared_error"}
BINARY = {"classes": 2, "loss": "binary_cross_entropy"}


def make_config(*layers, **changes):
    fields = {
        "input_shape": (12,),
        "classes": 3,
        "layers": layers or (Dense(16), Relu(), Dense(3)),
        "loss": "cross_entropy",
        "initializer": "xavier",
        "optimizer": Sgd(0.1),
        "schedule": Constant(),
        "tau": 0.05,
        "precision": "standard",
    }
    return TrainingConfig(**fields | changes)


def make_rows(config, count=240):
    """Each class is a pattern under noise. Tables have columns of unlike scales, and a few holes."""
    size = math.prod(config.input_shape)
    groups = random_words(b"groups", (count,)).astype(np.int32) % (config.classes or 5)
    patterns = random_words(b"patterns", (config.classes or 5, size)) % 128
    noise = random_words(b"noise", (count, size))
    features = (patterns[groups] + noise % 128).astype(np.uint8)
    if len(config.input_shape) == 1:
        features = features * np.arange(1, size + 1, dtype=np.float32) - np.float32(300)
        features[noise < 600] = np.nan
    targets = groups if config.classes else (1000 + 50 * groups).astype(np.float32)
    return Rows(features.reshape(count, *config.input_shape), targets)


def make_engine(config, backend=None):
    return open_engine(config, fit_scaling(config, make_rows(config)), SEED, backend)


def make_batches(rows, size=37):
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def train(engine, iterations=50):
    """Two miners take turns, each applying the other's last map. Gives their states and all outcomes."""
    batches = make_batches(make_rows(engine.config))
    states, outcomes = [engine.initial_state(), engine.initial_state()], []
    for turn in range(2 * iterations):
        epoch, batch = divmod(turn, len(batches))
        step = IterationPosition(turn % 2, turn // 2, epoch, 2 * iterations // len(batches) + 1)
        peer_maps = [outcome.message_map for outcome in outcomes[-1:]]
        outcomes.append(engine.iterate(states[turn % 2], batches[batch], peer_maps, step))
    return states, outcomes


def tally_of(config, outcomes):
    tally = np.zeros(config.parameter_count, np.int32)
    for outcome in outcomes:
        add_to_tally(tally, outcome.message_map)
    return tally


def train_model(config, iterations=50):
    engine = make_engine(config)
    _, outcomes = train(engine, iterations)
    return engine.build_model(tally_of(config, outcomes), make_batches(make_rows(config)))
