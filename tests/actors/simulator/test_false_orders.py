"""With its defence switched off, each false order does its harm."""

import pytest

from actors.roles.replica import followers
from actors.simulator.profit import compute_profit
from actors.simulator.run import run_scenario
from actors.simulator.scenarios.false_orders import ENDLESS_TASK, SELF_DEALING, TASK_JAM
from actors.simulator.simulation import Simulation
from chain.ledger.rules.tasks import auditors, registration
from chain.ledger.state.ledger import Ledger
from chain.ledger.versions import CURRENT_RULES
from chain.task.spec.pricing import count_most_iterations


def assert_broken(simulation, *claims):
    assert len(simulation.broken) == len(claims), simulation.broken
    for claim, breach in zip(claims, simulation.broken, strict=True):
        assert claim in breach


def test_without_a_budget_an_endless_task_trains_past_its_fee(monkeypatch):
    monkeypatch.setattr(
        auditors,
        "count_covered_iterations",
        lambda params, definition, fee: count_most_iterations(definition),
    )
    # Only the script is run, since the task would never end.
    simulation = Simulation(ENDLESS_TASK.setting, 0)
    ENDLESS_TASK.script(simulation)
    assert_broken(simulation, "training ends with the 149 iterations")
    assert simulation.task_state.recorded > 149


def test_if_any_task_may_mine_self_dealing_pays(monkeypatch):
    monkeypatch.setattr(auditors, "is_open_to_pool", lambda ledger, task, seed: True)
    simulation = run_scenario(SELF_DEALING, 0)
    assert_broken(simulation, "wins no block", "together they lose")
    own = ["client-0", *(simulation.world.name_node(seat.node) for seat in simulation.task.seats)]
    assert compute_profit(simulation, own) > 0


@pytest.mark.slow
def test_without_its_three_defences_a_jam_blocks_others_lingers_and_costs_nothing(monkeypatch):
    """Each defence answers one of the scenario's claims, so one run shows them all."""
    monkeypatch.setattr(followers, "_MAX_RIVAL_DRAWS", 1_000)
    monkeypatch.setitem(vars(CURRENT_RULES.tasks), "finish_block", Ledger.save_task)
    monkeypatch.setattr(registration, "compute_burn", lambda params, fee_atoms: 0)
    simulation = run_scenario(TASK_JAM, 0)
    assert_broken(simulation, "the honest task starts while", "close by themselves", "each costs the jammer")
