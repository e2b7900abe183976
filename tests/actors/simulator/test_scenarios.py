import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from actors.simulator.cheaters import CHEATERS
from actors.simulator.run import run_scenario
from actors.simulator.scenarios import SCENARIOS

# Each is close to another scenario, or to a test of the roles, that CI does run.
SLOW = (
    *("late-free-rider", "echo", "subtle-poisoner", "one-fake-iteration", "pretrained-model"),
    *("false-complaint", "copying-evaluator", "unequal-miners", "partition", "upgrade", "split-finality"),
    *("site-faults", "split-sites", "founder-leaves", "retired-committee"),
)


@cache
def simulate_once(name, seed):
    """Only what the tests look at is kept, since a whole simulation is large."""
    simulation = run_scenario(SCENARIOS[name], seed)
    return simulation.broken, simulation.outcome, simulation.event_log.timeline, simulation.world.trace_hash


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", [pytest.param(it, marks=[pytest.mark.slow] * (it in SLOW)) for it in SCENARIOS]
)
def test_a_scenario_comes_out_as_it_should(name, seed):
    broken, outcome, timeline, _ = simulate_once(name, seed)
    assert broken == []
    assert outcome and timeline


@pytest.mark.slow
def test_one_seed_gives_one_trace_in_any_process():
    program = "from pouw_ray import simulate; print(simulate('chaos')['trace_hash'])"
    other = subprocess.run(
        [sys.executable, "-c", program],
        env={**os.environ, "PYTHONHASHSEED": "12345"},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        check=True,
    )
    assert other.stdout.strip() == simulate_once("chaos", 0)[-1].hex()
    assert simulate_once("chaos", 0)[-1] != simulate_once("chaos", 1)[-1]


def test_the_cheaters_on_offer_are_those_of_the_scenarios():
    staged = {name: cheater for name, it in SCENARIOS.items() for cheater in it.setting.cheaters.values()}
    assert {name: staged[name] for name in CHEATERS} == CHEATERS
