import numpy as np
import pytest

from chain.params import LOCAL
from chain.task.spec.pricing import count_iteration_work
from pouw_ray import Dataset, InputError, Task
from pouw_ray.task.plan import describe_plan
from pouw_ray.task.submission import prepare

LAYERS = [{"dense": {"units": 8, "activation": "relu"}}, {"dense": {"units": 2}}]


def submit(rows=8_000, **keys):
    features = np.random.default_rng(0).normal(size=(rows, 4)).astype(np.float32)
    task = {"model": {"layers": LAYERS}, "optimizer": {"type": "sgd", "learning_rate": 0.1}, "tau": 1.0}
    task = Task.from_dict(task | {"batch_size": 10, "stop": {"epochs": 2}} | keys)
    return prepare(LOCAL, Dataset.from_arrays(features, (features[:, 0] > 0).astype(int)), task, 2, 0)


@pytest.mark.parametrize(
    ("keys", "batches"),
    [
        ({}, 8),
        ({"rows": 1_300}, 3),
        ({"rows": 500}, 1),
        ({"batches_per_iteration": 1}, 1),
        ({"batches_per_iteration": 20}, 20),
        ({"tau": 0.001}, 1),
        ({"model": {"layers": ["batch_norm", *LAYERS]}}, 1),
    ],
)
def test_a_small_model_takes_several_batches_of_the_given_size(keys, batches):
    plan = describe_plan(LOCAL, submit(**keys))
    assert (plan["batch_size"], plan["batches_per_iteration"]) == (10, batches)
    assert plan["schedule"] == {"type": "constant"}


def test_each_step_is_paid_for():
    several, one = submit(batches_per_iteration=8), submit(batch_size=80, batches_per_iteration=1)
    extra = count_iteration_work(several.defined.definition) - count_iteration_work(one.defined.definition)
    assert extra == 7 * (256 * one.defined.definition.config.parameter_count + 3 * 2**22)


def test_an_iteration_that_would_outlast_the_time_limits_is_refused():
    with pytest.raises(InputError, match="lower batches_per_iteration"):
        submit(batch_size=1, batches_per_iteration=1_000)
