import struct
from pathlib import Path

import pytest

from chain.task.spec.data import DataSplit, TrainingData
from chain.work import evaluate, open_engine
from chain.work.training.engine import IterationPosition

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def idx():
    def encode(values):
        code = {"uint8": 0x08, "int16": 0x0B, "float32": 0x0D}[values.dtype.name]
        header = struct.pack(f">HBB{values.ndim}I", 0, code, values.ndim, *values.shape)
        return header + values.astype(values.dtype.newbyteorder(">")).tobytes()

    return encode


@pytest.fixture(scope="session")
def fashion_mnist():
    if not FASHION_MNIST.is_dir():
        pytest.skip("Debian's package dataset-fashion-mnist is not installed")
    return FASHION_MNIST


def train_in_process(task, dataset, seed=0, miners=3, lag=4):
    """Miners take turns, and hear each other `lag` rounds late. Gives the model and its test metrics."""
    order = task.define(dataset, miners, seed)
    definition, split = order.definition, DataSplit(order.definition, order.shuffle_seed)
    data = TrainingData(definition, split, [order.fragments[index] for index in split.training])
    engine = open_engine(definition.config, data.manifest.scaling, order.shuffle_seed)
    states, maps = [engine.initial_state() for _ in range(miners)], []
    for epoch in range(definition.stop.epochs):
        for batch in data.delivered_run_batches:
            turn, miner = divmod(len(maps), miners)
            heard = maps[(turn - lag) * miners :][:miners] if turn >= lag else []
            position = IterationPosition(miner, turn, epoch, definition.stop.epochs)
            outcome = engine.iterate(states[miner], batch, heard[:miner] + heard[miner + 1 :], position)
            assert not outcome.divergence
            maps.append(outcome.message_map)
    tally = engine.backend.download(engine.backend.tally_entries(states[0].tally))
    model = engine.build_model(tally, data.delivered_run_batches)
    test_rows = split.open_fragments(split.test, [order.fragments[index] for index in split.test])
    return model, evaluate(model, test_rows)


@pytest.fixture(scope="session")
def train():
    return train_in_process
