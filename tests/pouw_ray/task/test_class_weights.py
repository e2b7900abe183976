import numpy as np
import pytest
from torch import nn

from chain.work import evaluate
from pouw_ray import Dataset, InputError, Task

FEATURES = np.random.default_rng(0).normal(size=(100, 2)).astype(np.float32)


def define(weights, labels=("no", "yes")):
    dataset = Dataset.from_arrays(FEATURES, np.array(labels)[(np.arange(100) < 20).astype(int)])
    return Task.from_dict({"class_weights": weights, "tau": 1}).define(dataset, 2, 0).definition


@pytest.mark.parametrize(
    ("weights", "labels"),
    [
        ("balanced", ("no", "yes")),
        ({"yes": 4}, ("no", "yes")),
        ({True: 8, False: 2}, ("No", "Yes")),
        ({1: 4}, (0, 1)),
        ({1.0: 4}, (0, 1)),
    ],
)
def test_the_mean_row_weighs_one_however_the_classes_are_named(weights, labels):
    definition = define(weights, labels)
    assert definition.config.class_weights == (0.625, 2.5)
    assert definition.metrics[0] == "balanced_accuracy"


@pytest.mark.parametrize(
    ("weights", "message"),
    [({"yess": 2}, "did you mean yes"), ({"yes": 0}, "yes is 0; give a number"), ([1, 2], "give balanced")],
)
def test_a_mistake_is_named(weights, message):
    with pytest.raises(InputError, match=f"class_weights.*{message}"):
        define(weights)


def test_a_regression_has_no_classes_to_weigh():
    with pytest.raises(InputError, match="class_weights needs a target with classes"):
        Task.from_dict({"class_weights": "balanced"}).define(
            Dataset.from_arrays(FEATURES, FEATURES[:, 0]), 2, 0
        )


def test_a_pretrained_model_takes_them_too():
    task = Task.from_pretrained(nn.Linear(2, 2), class_weights="balanced", precision="high")
    config = task.define(
        Dataset.from_arrays(FEATURES, (np.arange(100) < 20).astype(int)), 2, 0
    ).definition.config
    assert (config.class_weights, config.arithmetic) == ((0.625, 2.5), 2)


def test_balanced_weights_find_a_rare_class(train):
    targets = (np.arange(900) % 15 == 0).astype(int)
    dataset = Dataset.from_arrays(np.random.default_rng(0).normal(size=(900, 2)) + targets[:, None], targets)
    scores = []
    for weights in None, "balanced":
        model = train(Task.from_dict({"class_weights": weights, "stop": {"epochs": 8}}), dataset, lag=1)[0]
        scores.append(evaluate(model, dataset.rows, wanted=["balanced_accuracy"])["balanced_accuracy"])
    assert scores[0] < 0.6 < 0.7 < scores[1]
