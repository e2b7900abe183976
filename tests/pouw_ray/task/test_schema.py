import json
from importlib.resources import files

import pytest
import yaml
from jsonschema import Draft202012Validator

from pouw_ray.errors import InputError
from pouw_ray.task import Task
from pouw_ray.task.schema import make_schema

PACKAGE = files("pouw_ray.task")
VALIDATOR = Draft202012Validator(make_schema())


def layers(*entries):
    return {"model": {"layers": list(entries)}}


def test_the_published_schema_is_current():
    """To renew it: python -m pouw_ray.task.schema > pouw_ray/task/task.schema.json"""
    Draft202012Validator.check_schema(make_schema())
    assert json.loads((PACKAGE / "task.schema.json").read_text()) == make_schema()


@pytest.mark.parametrize(
    "document",
    [
        {},
        yaml.safe_load((PACKAGE / "demo.yaml").read_text()),
        {"$schema": "task.schema.json", "tau": "auto", "name": None, "stop": None, "optimizer": None},
        {"optimizer": "adam", "schedule": {"type": "step", "every": 2}, "validation": "k_fold"},
        {"model": {"pretrained": "a/b", "lora": 0}, "optimizer": "adamw", "schedule": "warmup_linear"},
        {"model": {"pretrained": "a/b", "lora": {"rank": 4, "targets": ["query"]}}},
        layers("relu", {"dropout": None}, {"conv2d": {"filters": 1, "kernel": 3, "activation": "tanh"}}),
    ],
)
def test_the_schema_and_the_reader_accept_alike(document):
    Task.from_dict(document)
    VALIDATOR.validate(document)


@pytest.mark.parametrize(
    "document",
    [
        {"batchsize": 3},
        {"batch_size": 0},
        {"tau": "automatic"},
        {"metrics": []},
        {"stop": {"epoch": 3}},
        {"optimizer": {"learning_rate": 1}},
        {"optimizer": {"type": "adam", "momentum": 0.9}},
        {"validation": {"type": "holdout", "folds": 3}},
        {"model": {"lora": {"ranks": 4}}},
        layers(),
        layers("dense"),
        layers({"dense": None}),
        layers({"relu": None, "tanh": None}),
        layers({"relu": {"activation": "tanh"}}),
        layers({"dropout": {"rate": 1}}),
    ],
)
def test_the_schema_and_the_reader_refuse_alike(document):
    with pytest.raises(InputError):
        Task.from_dict(document)
    assert not VALIDATOR.is_valid(document)
