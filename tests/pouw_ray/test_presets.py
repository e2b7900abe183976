from types import SimpleNamespace

import pytest

from actors.simulator.invariants import check_invariants
from actors.simulator.setting import ScenarioSetting
from actors.simulator.simulation import Simulation
from chain.params import LOCAL, PRESETS, QUICK, WAN
from pouw_ray import InputError
from pouw_ray.hosting.settings import choose_params
from tests.pouw_ray.processes import pouw


def test_the_command_line_offers_every_preset():
    listed = pouw("network", "up", "--help").stdout
    assert [name for name in PRESETS if name not in listed] == []
    assert choose_params(None, "wan", None) == WAN


def test_a_task_finishes_under_wan_with_200_ms_between_any_two_nodes():
    simulation = Simulation(ScenarioSetting(params=WAN), seed=1)
    simulation.world.conditions.delay_ms = (190, 210)
    simulation.finish()
    assert (simulation.task.outcome, check_invariants(simulation)) == ("evaluated", [])
    assert [seat.offence for seat in simulation.task.seats if seat.offence] == []
    assert simulation.task_state.epochs_done == simulation.setting.definition.stop.epochs
    assert max(score.metrics[0] for score in simulation.task.conclusion.scores) > 0.8


def test_the_default_preset_is_quick_on_one_machine_and_local_on_a_cluster():
    assert choose_params(None, None, None) == QUICK
    assert choose_params(None, None, None, is_cluster=True) == LOCAL
    assert choose_params(None, "local", None) == LOCAL


def test_a_home_founded_on_the_default_still_opens_when_local_is_named():
    charter = SimpleNamespace(genesis=SimpleNamespace(params=QUICK))
    assert choose_params(charter, "local", None) == QUICK
    with pytest.raises(InputError, match="fixes other parameters"):
        choose_params(charter, "wan", None)
