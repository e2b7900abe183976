import math

import pytest

from chain.codec import decode, encode
from chain.errors import Invalid, Reason
from chain.work.layers import Conv2d, Dense, Dropout, Flatten, MaxPool, Relu
from chain.work.optimizers import Adam, Sgd
from chain.work.recipe import Recipe
from chain.work.schedules import Step
from tests.chain.work.examples import IMAGE, make_recipe
from tests.chain.work.golden import RECIPES

OUT_OF_BOUNDS = [
    (make_recipe(Dense(0), Dense(3)), r"layer 1 \(dense\) has unusable units 0"),
    (make_recipe(Dropout(1.0), Dense(3)), r"layer 1 \(dropout\) has unusable rate 1.0"),
    (make_recipe(tau=math.nan), "tau nan"),
    (make_recipe(tau=0.0), "tau 0.0"),
    (make_recipe(optimizer=Sgd(math.inf)), "learning_rate inf"),
    (make_recipe(optimizer=Adam(beta2=1.0)), "beta2 1.0"),
    (make_recipe(schedule=Step(every=0)), "every 0"),
    (make_recipe(input_shape=(0,)), "input_shape"),
    (make_recipe(*[Relu()] * 200, Dense(3)), "layers"),
]
INCONSISTENT = [
    (make_recipe(arithmetic=2), "arithmetic version 2"),
    (make_recipe(input_shape=(3, 4)), "neither flat nor"),
    (make_recipe(Dense(3), input_shape=IMAGE), r"layer 1 \(dense\).*2x9x8; put flatten"),
    (make_recipe(Dense(4), Conv2d(1, 1)), r"layer 2 \(conv2d\).*flat row of 4"),
    (make_recipe(Conv2d(1, 9), input_shape=IMAGE), r"layer 1 \(conv2d\).*smaller kernel"),
    (make_recipe(MaxPool(4), MaxPool(4), input_shape=IMAGE), r"layer 2 \(max_pool\).*2x2x2"),
    (make_recipe(Dense(4)), r"layer 1 \(dense\) gives 4 values.*units: 3"),
    (make_recipe(Conv2d(3, 1), input_shape=IMAGE), "end the model with flatten and dense"),
    (make_recipe(Dense(2), classes=2, loss="binary_cross_entropy"), "units: 1"),
    (make_recipe(loss="binary_cross_entropy"), "use cross_entropy"),
    (make_recipe(classes=0), "use mean_squared_error"),
    (make_recipe(Dense(1), classes=1), "only one class"),
    (make_recipe(Relu(), input_shape=(3,)), "no weights"),
    (make_recipe(Dense(10_000), Dense(10_000), Dense(3)), "parameters, and the limit"),
    (make_recipe(Conv2d(1, 32), MaxPool(32), Flatten(), Dense(3), input_shape=(3, 200, 200)), "activations"),
]


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_survives_the_wire(name):
    assert decode(Recipe, encode(RECIPES[name])) == RECIPES[name]


def test_the_papers_network_has_its_parameter_count():
    layers = Flatten(), Dense(128), Relu(), Dense(64), Relu(), Dense(10)
    assert make_recipe(*layers, input_shape=(1, 28, 28), classes=10).parameter_count == 109_386


@pytest.mark.parametrize(("recipe", "words"), OUT_OF_BOUNDS + INCONSISTENT)
def test_a_bad_recipe_is_explained_in_one_line(recipe, words):
    with pytest.raises(Invalid, match=words) as caught:
        recipe.check()
    assert caught.value.reason is Reason.BAD_RECIPE
    assert "\n" not in caught.value.detail


@pytest.mark.parametrize("recipe", [recipe for recipe, _ in OUT_OF_BOUNDS])
def test_a_field_out_of_bounds_does_not_decode(recipe):
    with pytest.raises(Invalid) as caught:
        decode(Recipe, encode(recipe))
    assert caught.value.reason is Reason.MALFORMED
