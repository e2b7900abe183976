from actors.simulator.invariants import check_invariants
from actors.simulator.setting import ScenarioSetting
from actors.simulator.simulation import Simulation
from chain.params import PRESETS, WAN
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
