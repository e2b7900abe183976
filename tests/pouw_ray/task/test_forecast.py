"""Each warned setting was trained once, and ended near a constant guess or diverged. The others learnt."""

import pytest
from torch import nn

from chain.params import COIN, LOCAL
from pouw_ray import Dataset, InputError, Task
from pouw_ray.task.order import Circumstances
from pouw_ray.task.plan import describe_plan
from pouw_ray.task.submission import prepare

LAYERS = ["flatten", {"dense": {"units": 32, "activation": "relu"}}, {"dense": {"units": 10}}]


def make_task(optimizer, tau="auto", **options):
    keys = {"model": {"layers": LAYERS}, "stop": {"epochs": 8}, "tau": tau}
    return Task.from_dict(keys | {"optimizer": {"type": optimizer, **options}})


def list_warnings(task):
    return task.define(Dataset.digits(), 3, 0).warnings


@pytest.mark.parametrize(
    ("task", "advice"),
    [
        (make_task("sgd", learning_rate=1e-8), "raise the learning_rate of 1e-08"),
        (make_task("adam", learning_rate=1e-5), "raise the learning_rate of 1e-05"),
        (make_task("sgd", learning_rate=3), "lower the learning_rate of 3"),
        (make_task("sgd", learning_rate=100), "lower the learning_rate of 100"),
        (make_task("adam", learning_rate=0.5), "lower the learning_rate of 0.5"),
        (make_task("sgd", tau=10), "lower tau"),
        (make_task("adam", tau=200), "lower tau"),
        (make_task("sgd", tau=1e-9), "raise tau"),
        (make_task("adam", tau=0.02), "raise tau"),
        (make_task("adam", weight_decay=100), "lower the weight_decay of 100"),
    ],
)
def test_a_task_that_will_learn_nothing_is_told_what_to_change(task, advice):
    [warning] = list_warnings(task)
    assert advice in warning


@pytest.mark.parametrize(
    "task",
    [
        Task(),
        make_task("sgd", learning_rate=0.01),
        make_task("adam", learning_rate=0.1),
        make_task("adam", weight_decay=0.1),
        make_task("sgd", tau=0.01),
        make_task("sgd", tau=1),
        make_task("adam", tau=60),
    ],
)
def test_a_task_that_learns_is_left_alone(task):
    assert list_warnings(task) == ()


def test_a_task_that_cannot_send_an_update_is_refused():
    with pytest.raises(InputError, match=r"tau of 1e\+06 no miner could send a single update; lower tau"):
        list_warnings(make_task("sgd", tau=1e6))


def test_the_warning_comes_before_the_payment_and_is_in_the_plan(caplog):
    submission = prepare(LOCAL, Dataset.digits(), make_task("sgd", tau=10), 3, 0)
    [warning] = describe_plan(LOCAL, submission)["warnings"]
    assert caplog.messages == [f"warning: {warning}"]


def test_the_demo_costs_one_coin_and_reports_its_pilot(caplog):
    seen = []
    where = Circumstances(on_progress=lambda *progress: seen.append(progress))
    assert prepare(LOCAL, Dataset.digits(), Task.demo(), 3, 0, where=where).order.fee_atoms == COIN
    assert not caplog.messages
    assert [done for _, done, total in seen if total] == list(range(seen[-1][2] + 1))


def fine_tune(**keys):
    module = nn.Sequential(nn.Flatten(), nn.Linear(64, 10))
    return list_warnings(Task.from_pretrained(module, precision="high", stop={"epochs": 2}, **keys))


def test_a_pretrained_model_is_judged_by_its_settings():
    assert fine_tune() == ()
    assert "lower tau" in fine_tune(tau=100)[0]
    assert "raise the learning_rate" in fine_tune(optimizer={"type": "adamw", "learning_rate": 1e-9})[0]
    with pytest.raises(InputError, match="single update"):
        fine_tune(tau=1e6)
