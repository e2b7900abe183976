import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from actors.simulator.cheaters import CHEATERS
from actors.simulator.run import simulate
from actors.simulator.scenarios import SCENARIOS

simulate_once = cache(simulate)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_comes_out_as_it_should(name, seed):
    report = simulate_once(name, seed)
    assert report.broken == []
    assert report.ok and report.outcome and report.timeline


def test_one_seed_gives_one_trace_in_any_process():
    program = "from actors.simulator.run import simulate; print(simulate('chaos', 0).trace_hash.hex())"
    other = subprocess.run(
        [sys.executable, "-c", program],
        env={**os.environ, "PYTHONHASHSEED": "12345"},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        check=True,
    )
    assert other.stdout.strip() == simulate_once("chaos", 0).trace_hash.hex()
    assert simulate_once("chaos", 0).trace_hash != simulate_once("chaos", 1).trace_hash


def test_the_cheaters_on_offer_are_those_of_the_scenarios():
    staged = {name: cheater for name, it in SCENARIOS.items() for cheater in it.setting.cheaters.values()}
    assert staged == CHEATERS
