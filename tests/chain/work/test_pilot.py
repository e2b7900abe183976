import numpy as np
import pytest
from msgspec.structs import replace

from chain.work import evaluate
from chain.work.backends import Backend
from chain.work.config.optimizers import Adam, Sgd
from chain.work.layers import Dense, Relu
from chain.work.training.pilot import choose_tau, run_pilot
from tests.chain.work.examples import SEED, make_config, make_engine, make_rows, train, train_model
from tests.chain.work.golden import CONFIGS


def tau_for(config, epochs=15, miners=2):
    return choose_tau(config, run_pilot(config, make_rows(config), 37, SEED), 7 * epochs, miners, SEED)


@pytest.mark.parametrize("optimizer", [Sgd(0.1), Adam(0.01)])
def test_the_chosen_tau_trains_a_good_model(optimizer):
    config = make_config(optimizer=optimizer)
    model = train_model(replace(config, tau=tau_for(config)))
    assert evaluate(model, make_rows(config))["accuracy"] > 0.9


def test_a_long_task_sends_under_one_percent_of_dense_bytes():
    config = make_config(Dense(300), Relu(), Dense(200), Relu(), Dense(3), optimizer=Sgd(0.01))
    _, outcomes = train(make_engine(replace(config, tau=tau_for(config, epochs=1000)), Backend()), 100)
    sent = np.mean([len(outcome.message_map) for outcome in outcomes]) / (4 * config.parameter_count)
    assert 0.001 < sent < 0.01


def test_shorter_tasks_get_a_finer_tau_and_more_miners_a_coarser_one():
    config = CONFIGS["wide"]
    assert tau_for(config, epochs=10) < tau_for(config, epochs=10_000) < tau_for(config, 10_000, miners=32)


@pytest.mark.parametrize("config", [CONFIGS["diverging"], make_config(optimizer=Sgd(1e12))])
def test_a_diverging_config_still_gets_a_valid_tau(config):
    replace(config, tau=tau_for(config)).check()
