import numpy as np
import pytest

from chain.work.config.optimizers import OPTIMIZERS
from chain.work.config.schedules import SCHEDULES
from chain.work.layers import LAYERS
from pouw_ray.errors import InputError
from pouw_ray.task.settings import parse_settings

REQUIRED_OPTIONS = {"dense": {"units": 3}, "conv2d": {"filters": 2, "kernel": 3}}


def layers(*entries):
    return {"model": {"layers": list(entries)}}


@pytest.mark.parametrize("name", LAYERS)
def test_every_layer_of_the_engine_can_be_named(name):
    options = REQUIRED_OPTIONS.get(name, {})
    assert parse_settings(layers({name: options}), "t").layers.layers == (LAYERS[name](**options),)


@pytest.mark.parametrize(("key", "registry"), [("optimizer", OPTIMIZERS), ("schedule", SCHEDULES)])
def test_every_optimizer_and_schedule_can_be_named(key, registry):
    for name, kind in registry.items():
        assert getattr(parse_settings({key: {"type": name}}, "t"), key) == kind()
        assert getattr(parse_settings({key: name}, "t"), key) == kind()


def test_numbers_get_the_type_that_the_codec_needs():
    optimizer = {"type": "sgd", "learning_rate": 1, "momentum": np.float64(0.5)}
    settings = parse_settings({"optimizer": optimizer, "tau": 1, "stop": {"target": 1}}, "t")
    floats = (
        settings.optimizer.learning_rate,
        settings.optimizer.momentum,
        settings.top.tau,
        settings.stop.target,
    )
    assert [type(value) for value in floats] == [float] * 4


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"batchsize": 3}, "unknown key 'batchsize'; did you mean batch_size?"),
        ({"optimiser": "sgd"}, "unknown key 'optimiser'; did you mean optimizer?"),
        ({"stop": {"epoch": 3}}, "stop: unknown key 'epoch'; did you mean epochs?"),
        ({"stop": {7: 3}}, "stop: unknown key 7; choose from epochs, patience, target"),
        ({"stop": 5}, "stop is 5; give keys and values, as in {key: value}"),
        ({"batch_size": 0}, "batch_size is 0; give a whole number of at least 1 and at most 65536"),
        ({"batch_size": True}, "batch_size is True; give a whole number"),
        ({"tau": "automatic"}, "tau is 'automatic'; give "),
        ({"tau": float("nan")}, "tau is nan; give "),
        ({"test_fraction": 30}, "test_fraction is 30; give a number of at least 1e-06 and at most 0.999999"),
        ({"tau": "0.03"}, "tau is '0.03'; did you mean 0.03, without quotes?"),
        ({"batch_size": 16.0}, "batch_size is 16.0; did you mean 16?"),
        ({"precision": "High"}, "precision is 'High'; did you mean high?"),
        ({"fee": -1}, "fee is -1; give a number above 0"),
        ({"precision": "low"}, "precision is 'low'; give one of "),
        ({"metrics": ["recall"]}, "metrics is ['recall']; give a list that is not empty, each entry one of "),
        ({"optimizer": {"learning_rate": 1}}, "optimizer: type is missing; give one of sgd, adam"),
        ({"optimizer": {"type": "Adam"}}, "optimizer: unknown type 'Adam'; did you mean adam?"),
        ({"optimizer": {"type": "adam", "momentum": 0.9}}, "optimizer: unknown key 'momentum'"),
        ({"validation": {"type": "holdout", "folds": 3}}, "validation: unknown key 'folds'"),
        (layers(), "model: layers is []; give a list that is not empty"),
        (layers("relu", "dence"), "layer 2: unknown layer 'dence'; did you mean dense?"),
        (layers("dense"), "layer 1 (dense): units is missing; give a whole number of at least 1"),
        (layers({"dense": 10}), "layer 1 (dense) is 10; give keys and values"),
        (layers({"dense": None, "units": 10}), "layer 1 has 2 keys; nest its options"),
        (layers({"relu": {"slope": 1}}), "layer 1 (relu): unknown key 'slope'; remove it"),
        (layers({"dense": {"units": 1, "activation": "flatten"}}), "layer 1 (dense): unknown activation"),
        (
            layers({"dense": {"units": 1, "activation": "relu"}}, {"dropout": {"rate": 1}}),
            "layer 2 (dropout): rate is 1; give a number of at least 0 and at most 0.99",
        ),
    ],
)
def test_a_mistake_gets_its_key_and_advice(document, message):
    with pytest.raises(InputError) as refusal:
        parse_settings(document, "t.yaml")
    assert str(refusal.value).startswith(f"t.yaml: {message}")
