import math

import pytest

from chain.codec import decode, encode
from chain.errors import Invalid, Reason
from chain.work.config.optimizers import Adam, Sgd
from chain.work.config.schedules import StepDecay
from chain.work.config.training_config import TrainingConfig
from chain.work.layers import Conv2d, Dense, Dropout, Flatten, MaxPool, Relu
from tests.chain.work.examples import IMAGE, make_config
from tests.chain.work.golden import CONFIGS

OUT_OF_BOUNDS = [
    (make_config(Dense(0), Dense(3)), r"layer 1 \(dense\) has unusable units 0"),
    (make_config(Dropout(1.0), Dense(3)), r"layer 1 \(dropout\) has unusable rate 1.0"),
    (make_config(tau=math.nan), "tau nan"),
    (make_config(tau=0.0), "tau 0.0"),
    (make_config(optimizer=Sgd(math.inf)), "learning_rate inf"),
    (make_config(optimizer=Adam(beta2=1.0)), "beta2 1.0"),
    (make_config(schedule=StepDecay(every=0)), "every 0"),
    (make_config(input_shape=(0,)), "input_shape"),
    (make_config(*[Relu()] * 200, Dense(3)), "layers"),
]
INCONSISTENT = [
    (make_config(arithmetic=4), "arithmetic version 4"),
    (make_config(arithmetic=2), "needs a graph as the only layer"),
    (make_config(input_shape=(3, 4)), "neither flat nor"),
    (make_config(Dense(3), input_shape=IMAGE), r"layer 1 \(dense\).*2x9x8; put flatten"),
    (make_config(Dense(4), Conv2d(1, 1)), r"layer 2 \(conv2d\).*flat row of 4"),
    (make_config(Conv2d(1, 9), input_shape=IMAGE), r"layer 1 \(conv2d\).*smaller kernel"),
    (make_config(MaxPool(4), MaxPool(4), input_shape=IMAGE), r"layer 2 \(max_pool\).*2x2x2"),
    (make_config(Dense(4)), r"layer 1 \(dense\) gives 4 values.*units: 3"),
    (make_config(Conv2d(3, 1), input_shape=IMAGE), "end the model with flatten and dense"),
    (make_config(Dense(2), classes=2, loss="binary_cross_entropy"), "units: 1"),
    (make_config(loss="binary_cross_entropy"), "use cross_entropy"),
    (make_config(classes=0), "use mean_squared_error"),
    (make_config(Dense(1), classes=1), "only one class"),
    (make_config(Relu(), input_shape=(3,)), "no weights"),
    (make_config(Dense(10_000), Dense(10_000), Dense(3)), "parameters, and the limit"),
    (make_config(Conv2d(1, 32), MaxPool(32), Flatten(), Dense(3), input_shape=(3, 200, 200)), "activations"),
]


@pytest.mark.parametrize("name", CONFIGS)
def test_a_config_survives_the_wire(name):
    assert decode(TrainingConfig, encode(CONFIGS[name])) == CONFIGS[name]


def test_the_papers_network_has_its_parameter_count():
    layers = Flatten(), Dense(128), Relu(), Dense(64), Relu(), Dense(10)
    assert make_config(*layers, input_shape=(1, 28, 28), classes=10).parameter_count == 109_386


@pytest.mark.parametrize(("config", "words"), OUT_OF_BOUNDS + INCONSISTENT)
def test_a_bad_config_is_explained_in_one_line(config, words):
    with pytest.raises(Invalid, match=words) as caught:
        config.check()
    assert caught.value.reason is Reason.BAD_TRAINING_CONFIG
    assert "\n" not in caught.value.detail


@pytest.mark.parametrize("config", [config for config, _ in OUT_OF_BOUNDS])
def test_a_field_out_of_bounds_does_not_decode(config):
    with pytest.raises(Invalid) as caught:
        decode(TrainingConfig, encode(config))
    assert caught.value.reason is Reason.MALFORMED
