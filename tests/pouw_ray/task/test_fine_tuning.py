"""From a pretrained model and a task's keys to a definition."""

import json
import shutil

import numpy as np
import pytest
from torch import nn
from typer.testing import CliRunner

from actors.runtime.memory import Memory
from chain.params import LOCAL
from pouw_ray import Dataset, InputError, Task
from pouw_ray.cli import app
from pouw_ray.cli.progress import TimeLeft
from pouw_ray.pretrained import defaults
from pouw_ray.pretrained.defaults import choose_head_rate
from pouw_ray.pretrained.provenance import GROUPS, Seeded
from pouw_ray.task import memory
from pouw_ray.task.order import Circumstances
from pouw_ray.task.plan import describe_plan
from pouw_ray.task.submission import prepare
from tests.pouw_ray.pretrained import tiny
from tests.pouw_ray.pretrained.tuning import write_counting, write_reviews
from tests.pouw_ray.processes import DIGITS


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    return tiny.save_bert(tmp_path_factory.mktemp("models") / "small-bert", num_hidden_layers=1)


@pytest.fixture
def reviews(tmp_path):
    return write_reviews(tmp_path / "reviews.csv")


def list_groups(defined):
    """By name: None for a frozen weight, or whether it is of the head and whether it decays."""
    weights = defined.definition.config.graph_model.checked_graph.weights
    pairs = zip(weights, defined.provenance.weights, strict=True)
    return {
        name: None if it.group is None else GROUPS[it.group] for it, origin in pairs for name in origin.names
    }


def dry_run(*arguments):
    done = CliRunner().invoke(app, ["train", *map(str, arguments), "--dry-run"], catch_exceptions=False)
    assert done.exit_code == 0
    return done.stdout


def test_a_small_model_trains_in_full_but_for_its_words(bert, reviews):
    defined = Task.from_pretrained(bert).define(Dataset.read(reviews), None, 0)
    groups = list_groups(defined)
    assert groups["bert.embeddings.word_embeddings.weight"] is None
    assert (groups["bert.pooler.dense.weight"], groups["bert.pooler.dense.bias"]) == (
        (False, True),
        (False, False),
    )
    assert (groups["classifier.weight"], groups["classifier.bias"]) == ((True, True), (True, False))
    assert (defined.definition.name, defined.definition.miners) == ("small-bert", 2)


@pytest.mark.parametrize(("precision", "widths"), [("standard", [True, False, True]), ("high", [True] * 3)])
def test_the_pilot_narrows_the_products_that_are_worth_it(precision, widths):
    features = np.random.default_rng(0).normal(size=(2_000, 4)).astype(np.float32)
    module = nn.Sequential(nn.Linear(4, 512), nn.Linear(512, 512), nn.Linear(512, 1))
    task = Task.from_pretrained(module, precision=precision, batch_size=256)
    graph = task.define(
        Dataset.from_arrays(features, features[:, 0]), 2, 0
    ).definition.config.graph_model.checked_graph
    assert [node.wide for node in graph.nodes if node.kind() == "linear"] == widths


def test_a_large_model_gets_adapters_and_high_precision_is_wide(bert, reviews, monkeypatch):
    monkeypatch.setattr(defaults, "MOST_TRAINED_IN_FULL", 1000)
    defined = Task.from_pretrained(bert, precision="high").define(Dataset.read(reviews), None, 0)
    trained = {name for name, group in list_groups(defined).items() if group}
    assert {name.rpartition(".")[2] for name in trained - {"classifier.weight", "classifier.bias"}} == {
        "lora_A",
        "lora_B",
    }
    assert all(
        getattr(node, name)
        for node in defined.definition.config.graph_model.checked_graph.nodes
        for name in node.precision_fields
    )


def test_a_tied_output_layer_stays_frozen(tmp_path):
    task = Task.from_pretrained(tiny.save_gpt2(tmp_path / "gpt2", n_layer=1), max_length=16, precision="high")
    groups = list_groups(task.define(Dataset.read(write_counting(tmp_path / "counting.txt")), None, 0))
    assert groups["lm_head.weight"] is groups["transformer.wte.weight"] is None


def test_the_users_values_win_and_flags_win_over_the_file(bert, reviews, tmp_path):
    keys = {"name": "mine", "tau": 7.0, "batch_size": 5, "batches_per_iteration": 3, "max_gradient_norm": 2.0}
    model = {"pretrained": "other/model", "lora": {"rank": 2, "alpha": 6}, "head_learning_rate": 0.5}
    document = keys | {
        "model": model,
        "optimizer": {"type": "adam", "learning_rate": 0.25},
        "stop": {"epochs": 9},
    }
    (tmp_path / "task.json").write_text(json.dumps(document))
    flags = ["--model", bert, "--lora", 3, "--max-length", 6, "--miners", 4, "--text", "text", "--json"]
    plan = json.loads(dry_run(reviews, "--task", tmp_path / "task.json", *flags))
    expected = keys | {
        "lora": {"rank": 3, "alpha": 6},
        "head_learning_rate": 0.5,
        "epochs": 9,
        "miners": 4,
        "max_length": 6,
    }
    assert {key: plan[key] for key in expected} == expected
    assert plan["optimizer"]["learning_rate"] == 0.25


def test_only_a_pretrained_model_chooses_its_miners(bert, reviews):
    commands = [(DIGITS,), (reviews, "--model", bert), (reviews, "--model", bert, "--miners", 3)]
    assert [json.loads(dry_run(*each, "--json"))["miners"] for each in commands] == [3, 2, 3]


def test_an_optimiser_without_a_rate_gets_the_models(bert, reviews):
    task = Task.from_pretrained(bert, optimizer="adamw", max_gradient_norm=0, precision="high")
    plan = describe_plan(LOCAL, prepare(LOCAL, Dataset.read(reviews), task, None, 0))
    assert plan["optimizer"]["learning_rate"] == defaults.choose_rate(0, False, False)
    assert plan["max_gradient_norm"] is None


def test_a_dry_run_of_a_layer_list_makes_no_home(tmp_path):
    shown = dry_run(DIGITS, "--home", tmp_path / "home", "--out", tmp_path / "out")
    assert all(
        word in shown
        for word in (
            "quantile_bins, dense, relu",
            "Time",
            "Memory",
            "1 coin, of which 0.2 is burnt",
            "the whole plan",
        )
    )
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"model": {"lora": 4}}, "lora is for a pretrained model"),
        ({"optimizer": "adamw"}, "adamw is for a pretrained model"),
        ({"model": {"lora": -1}}, "lora is -1; give a whole number"),
        ({"model": {"pretrained": "a/b", "layers": ["relu"]}}, "remove layers"),
    ],
)
def test_keys_must_suit_the_model(keys, problem):
    with pytest.raises(InputError, match=problem):
        Task.from_dict(keys).define(Dataset.digits(), None, 0)


def test_unknown_targets_of_adapters_are_refused(bert, reviews):
    with pytest.raises(InputError, match="no layer's name ends in 'q_proj'; choose targets from query, key"):
        Task.from_pretrained(bert, lora={"targets": ["q_proj"]}).define(Dataset.read(reviews), None, 0)


def test_a_models_own_code_never_runs(bert, reviews, tmp_path):
    copy = shutil.copytree(bert, tmp_path / "copy")
    config = json.loads((copy / "config.json").read_text())
    config |= {"model_type": "homemade", "auto_map": {"AutoConfig": "homemade.Config"}}
    (copy / "config.json").write_text(json.dumps(config))
    (copy / "homemade.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(InputError, match="code"):
        Task.from_pretrained(copy).define(Dataset.read(reviews), None, 0)
    assert not (tmp_path / "ran").exists()


def test_too_little_memory_is_refused(bert, reviews, monkeypatch):
    monkeypatch.setattr(memory, "measure_memory", lambda: Memory(1_000_000_000, 1_000_000_000))
    where = Circumstances(checks_memory=True, starts_network=True)
    with pytest.raises(
        InputError, match=r"needs about 1\.\d GB of memory, and 1.0 GB are free; lower batch_size"
    ):
        Task.from_pretrained(bert).define(Dataset.read(reviews), None, 0, where)


def test_the_seed_always_gives_the_same_weights():
    """Stored results depend on these values."""
    assert Seeded(1.0, 0.5).draw(7, "classifier.weight", (2,)).tolist() == [
        1.0116348266601562,
        1.3773117065429688,
    ]


def test_the_time_left_follows_the_pace_that_was_seen():
    left, status = TimeLeft(), {"phase": "training", "paid_iterations": 100, "discarded_iterations": 7}
    assert left.describe(status | {"iterations": 47}, 1000) == ""
    assert left.describe(status | {"iterations": 57}, 1060) == "  50%, 5 min left"


@pytest.mark.parametrize(
    ("input_sum", "rate"), [(19.6, 0.04), (559, 0.001), (1, 0.05), (1e6, 0.0005), (0, 0.005)]
)
def test_the_heads_rate_falls_as_its_inputs_grow(input_sum, rate):
    assert choose_head_rate(input_sum) == rate
