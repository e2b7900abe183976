import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from torch import nn

from chain.codec import decode, encode
from chain.task.spec.data import cut_fragments
from chain.task.spec.definition import Holdout, KFold, StopRule, TaskDefinition
from chain.work.config.optimizers import Rmsprop
from chain.work.config.schedules import Constant, StepDecay
from chain.work.layers import Conv2d, Dense, Flatten, Relu, Tanh
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.task import Task

SHARED_TASKS = Path(__file__).parents[4] / "shared" / "tasks"


def table(rows, classes=3):
    features = np.random.default_rng(0).normal(size=(rows, 4))
    return Dataset.from_arrays(features, np.arange(rows) % classes if classes else features.sum(axis=1))


def define(dataset, miners=3, **keys):
    return Task.from_dict({"tau": 0.1, **keys}).define(dataset, miners, 0).definition


@pytest.mark.parametrize(
    ("name", "parameters"), [("reference", 109_386), ("wide", 1_863_690), ("cnn", 12_906)]
)
def test_the_shared_tasks_run_unchanged(fashion_mnist, monkeypatch, name, parameters):
    if not SHARED_TASKS.is_dir():
        pytest.skip("the shared task files are not beside this clone")
    monkeypatch.setattr("chain.work.training.pilot._PILOT_ITERATIONS", 3)
    dataset = Dataset.read(fashion_mnist / "t10k-images-idx3-ubyte.gz")
    definition = Task.read(SHARED_TASKS / f"{name}.yaml").define(dataset, 2, 0).definition
    assert (definition.name, definition.config.parameter_count) == (name, parameters)
    assert (definition.test_fraction_ppm, definition.validation) == (300_000, Holdout(100_000))
    assert definition.config.rate_schedule == Constant()


def test_every_key_reaches_the_definition():
    definition = define(
        table(200),
        name="all",
        model={
            "layers": [{"dense": {"units": 5, "activation": "tanh"}}, {"dense": {"units": 3}}],
            "initializer": "he",
        },
        optimizer={"type": "rmsprop", "learning_rate": 1},
        schedule={"type": "step", "every": 2},
        tau=2,
        precision="high",
        batch_size=7,
        stop={"epochs": 9, "patience": 2, "target": 1},
        test_fraction=0.25,
        validation={"type": "k_fold", "folds": 4},
        assignment="consistent_hashing",
        metrics=["f1", "loss"],
        hardware="cpu",
        expected_seconds=12,
        storage="reed_solomon",
    )
    config = definition.config
    assert config.layers == (Dense(5), Tanh(), Dense(3))
    assert (config.initializer, config.optimizer, config.schedule) == ("he", Rmsprop(1.0), StepDecay(every=2))
    assert (config.tau, config.precision) == (2.0, "high")
    assert definition == TaskDefinition(
        "all", config, definition.data, 7, StopRule(9, 2, 1.0), 250_000, KFold(4), "consistent_hashing",
        ("f1", "loss"), 3, "cpu", 12, "reed_solomon",
    )  # fmt: skip
    assert decode(TaskDefinition, encode(definition)) == definition


@pytest.mark.parametrize(
    "validation", ["holdout", {"type": "k_fold", "folds": 20}, {"type": "k_fold", "folds": 2}]
)
@pytest.mark.parametrize(("rows", "miners"), [(50, 2), (150, 3), (150, 16), (1797, 8), (30_000, 64)])
def test_the_default_batch_size_leaves_every_miner_work(rows, miners, validation):
    assert define(table(rows), miners, validation=validation).batch_size * miners < rows * 0.8


@pytest.mark.parametrize(
    ("classes", "keys", "loss", "outputs", "metric"),
    [
        (3, {}, "cross_entropy", 3, "accuracy"),
        (0, {}, "mean_squared_error", 1, "rmse"),
        (2, {"loss": "binary_cross_entropy"}, "binary_cross_entropy", 1, "accuracy"),
        (2, {"layers": [{"dense": {"units": 1}}]}, "binary_cross_entropy", 1, "accuracy"),
    ],
)
def test_the_default_model_suits_the_target(classes, keys, loss, outputs, metric):
    definition = define(table(100, classes), model=keys)
    config = definition.config
    assert (config.loss, config.layers[-1], definition.metrics[0]) == (loss, Dense(outputs), metric)


def test_the_seed_decides_the_order_and_the_fragments_can_be_cut_again():
    dataset, task = Dataset.digits(), Task.demo()
    order = task.define(dataset, 3, 1)
    assert order == task.define(dataset, 3, 1)
    assert order.fragments != task.define(dataset, 3, 2).fragments
    assert cut_fragments(dataset.rows, order.shuffle_seed) == (order.definition.data, order.fragments)
    assert order.definition.config.parameter_count < 20_000


def test_the_pilot_chooses_tau_and_nothing_else():
    dataset = table(150)
    chosen = Task().define(dataset, 3, 0).definition
    assert chosen.config.tau != define(dataset, tau="auto", optimizer="sgd").config.tau
    assert replace(chosen, config=replace(chosen.config, tau=0.1)) == define(dataset)


HIDDEN = {"dense": {"units": 8, "activation": "relu"}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": {"layers": [HIDDEN, HIDDEN, "max_pool"]}}, r"layer 3 \(max_pool\) needs channels"),
        ({"model": {"layers": [HIDDEN, HIDDEN]}}, r"layer 2 \(dense\) gives 8 values"),
        ({"model": {"layers": [HIDDEN, HIDDEN], "bins": 4}}, r"layer 2 \(dense\) gives 8 values"),
        ({"model": {"loss": "mean_squared_error"}}, "the loss mean_squared_error does not suit"),
        ({"metrics": ["rmse"]}, "the metric rmse does not suit"),
        ({"batch_size": 100}, ".*lower batch_size"),
    ],
)
def test_a_task_that_cannot_run_is_refused_before_the_pilot(monkeypatch, keys, message):
    monkeypatch.delattr("pouw_ray.task.order.run_pilot")
    with pytest.raises(InputError, match=f"^the task: {message}"):
        define(table(150), tau="auto", **keys)


@pytest.mark.parametrize(
    ("rows", "miners", "seed", "message"),
    [(9, 2, 0, "at least 10 rows"), (99, 1, 0, "the number of miners is 1"), (99, 2, 1 << 64, "the seed is")],
)
def test_rows_miners_and_seed_are_checked(rows, miners, seed, message):
    with pytest.raises(InputError, match=message):
        Task().define(table(rows), miners, seed)


def test_a_module_gives_its_layers():
    module = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(144, 10))
    with pytest.warns(UserWarning, match="starts from the chain's seed"):
        task = Task.from_module(module, tau=0.1, fee=3, model={"initializer": "he"})
    config = task.define(Dataset.digits(), 2, 0).definition.config
    assert config.layers == (Conv2d(4, 3), Relu(), Flatten(), Dense(10))
    assert (config.initializer, task.fee, Task().fee) == ("he", 3.0, None)


def test_an_unsupported_module_is_named():
    with pytest.raises(InputError, match="GELU"):
        Task.from_module(nn.Sequential(nn.Linear(4, 3), nn.GELU()))
    with pytest.raises(InputError, match="Sequential"):
        Task.from_module(nn.Linear(4, 3))


def test_reading_and_checking_input_loads_neither_torch_nor_ray():
    script = (
        "import sys; from pouw_ray.data import Dataset; from pouw_ray.task import Task;"
        "Task.demo().define(Dataset.digits(), 3, 0); print({'torch', 'ray'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout == b"set()\n"
    )


def test_the_defaults_fit_a_small_table_closely(train):
    steps = np.arange(300.0)
    line = Dataset.from_arrays(steps[:, None], 16 * steps)
    assert train(Task(), line, lag=1)[1]["rmse"] < 0.015 * line.rows.targets.std()


@pytest.mark.parametrize("seed", range(3))
def test_the_demo_learns_the_digits_despite_stale_updates(train, seed):
    assert train(Task.demo(), Dataset.digits(), seed)[1]["accuracy"] >= 0.95


def test_a_table_gets_bins_for_its_numbers_and_keeps_its_best_epoch():
    rows = np.arange(600)
    features = np.stack([rows * 0.1, rows % 2, rows % 20, rows * 0, np.where(rows % 3, np.nan, 1)], axis=1)
    definition = define(Dataset.from_arrays(features, rows % 3))
    assert definition.config.bins.counts == (12, 1, 19, 1, 1)
    assert (definition.config.arithmetic, definition.stop.patience) == (3, "unlimited")


def test_images_flags_and_very_wide_tables_get_no_bins():
    random = np.random.default_rng(0)
    for features in random.random((60, 1, 4, 4)), random.random((60, 4)) > 0.5, random.random((60, 129)):
        assert define(Dataset.from_arrays(features, np.arange(60) % 2)).config.bins is None


def test_a_task_with_its_own_layers_gets_neither_unless_it_asks():
    layers = [{"dense": {"units": 3}}]
    plain = define(table(100), model={"layers": layers}, stop={"epochs": 4})
    assert (plain.config.layers, plain.config.arithmetic, plain.stop) == ((Dense(3),), 1, StopRule(4))
    asking = define(table(100), model={"layers": layers, "bins": 5}, stop={"epochs": 4, "keep": "best"})
    assert (asking.config.bins.counts, asking.stop) == ((5,) * 4, StopRule(4, "unlimited"))
    declining = define(table(100), model={"bins": 0}, stop={"epochs": 4, "keep": "last"})
    assert (declining.config.bins, declining.stop) == (None, StopRule(4))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": {"bins": 4}}, "bins is for a table"),
        ({"stop": {"keep": "last", "patience": 2}}, "remove them, or remove keep"),
    ],
)
def test_bins_and_keep_are_refused_where_they_mean_nothing(keys, message):
    with pytest.raises(InputError, match=message):
        define(Dataset.digits(), **keys)


def test_the_default_model_finds_a_threshold_in_a_column_with_a_long_tail(train):
    amounts = np.random.default_rng(0).lognormal(0, 4, (500, 1))
    dataset = Dataset.from_arrays(amounts, ((amounts[:, 0] > 0.1) & (amounts[:, 0] < 20)).astype(int))
    keys = {"stop": {"epochs": 20}}
    assert train(Task.from_dict(keys), dataset, lag=1)[1]["accuracy"] > 0.9
    assert train(Task.from_dict(keys | {"model": {"bins": 0}}), dataset, lag=1)[1]["accuracy"] < 0.8


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target": "y"}, "give --target"),
        ({"model": {"layers": [{"dense": {"units": 2}}] * 130}}, "has 130 layers.*the limit is 128"),
    ],
)
def test_a_refusal_names_its_cause(keys, message):
    with pytest.raises(InputError, match=message):
        Task.from_dict(keys)
