import numpy as np
import pytest
from msgspec.structs import replace

from chain.work.backends import Backend
from chain.work.engine import evaluate
from chain.work.layers import Dense, Relu
from chain.work.optimizers import Adam, Sgd
from chain.work.pilot import choose_tau
from tests.chain.work.examples import SEED, make_engine, make_recipe, make_rows, train, train_model
from tests.chain.work.golden import RECIPES


def tau_for(recipe, epochs=15, miners=2):
    return choose_tau(recipe, make_rows(recipe), 37, epochs, miners, SEED)


@pytest.mark.parametrize("optimizer", [Sgd(0.1), Adam(0.01)])
def test_the_chosen_tau_trains_a_good_model(optimizer):
    recipe = make_recipe(optimizer=optimizer)
    model = train_model(replace(recipe, tau=tau_for(recipe)))
    assert evaluate(model, make_rows(recipe))["accuracy"] > 0.9


def test_a_long_task_sends_under_one_percent_of_dense_bytes():
    recipe = make_recipe(Dense(300), Relu(), Dense(200), Relu(), Dense(3), optimizer=Sgd(0.01))
    _, outcomes = train(make_engine(replace(recipe, tau=tau_for(recipe, epochs=1000)), Backend()), 100)
    sent = np.mean([len(outcome.message_map) for outcome in outcomes]) / (4 * recipe.parameter_count)
    assert 0.001 < sent < 0.01


def test_shorter_tasks_get_a_finer_tau_and_more_miners_a_coarser_one():
    recipe = RECIPES["wide"]
    assert tau_for(recipe, epochs=10) < tau_for(recipe, epochs=10_000) < tau_for(recipe, 10_000, miners=32)


@pytest.mark.parametrize("recipe", [RECIPES["diverging"], make_recipe(optimizer=Sgd(1e12))])
def test_a_diverging_recipe_still_gets_a_valid_tau(recipe):
    replace(recipe, tau=tau_for(recipe)).check()
