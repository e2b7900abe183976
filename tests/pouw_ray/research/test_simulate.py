import json
from types import SimpleNamespace

import numpy as np
import pytest

import pouw_ray as pouw
from actors.roles.replica.queries import query_balances, query_stakes
from actors.simulator.run import run_scenario
from actors.simulator.scenarios import SCENARIOS
from pouw_ray.research import findings
from pouw_ray.research.findings import describe_run


def test_a_scenario_says_who_gained_and_what_was_delivered():
    found = pouw.simulate("poisoner", seed=np.int64(1))
    assert json.loads(json.dumps(found)) == found
    assert (found["scenario"], found["seed"], found["ok"]) == ("poisoner", 1, True)
    accuracy = found["test_metrics"]["accuracy"]
    assert f"the client gets a sound model (test accuracy {accuracy:.1%})" in found["outcome"]
    nodes = found["nodes"]
    assert nodes["miner-3"] == {"gain": -10, "block_rewards": 0, "blocks": 0, "offence": "false_iteration"}
    assert -100 <= nodes["client-0"]["gain"] < -80
    winners = [it for it in nodes.values() if it["blocks"]]
    assert winners and all(it["gain"] > it["block_rewards"] > 0 for it in winners)
    # Blocks alone make new coins. The task burns 5 of its fee, and what repairs leave of the forfeit of 10.
    assert -15.001 < sum(it["gain"] - it["block_rewards"] for it in nodes.values()) < -4.999


def test_a_changed_run_has_its_own_size_and_constants_and_no_expectations():
    found = pouw.simulate(miners=2, epochs=1, params={"evaluators": 5, "miners_percent": 0})
    assert (found["ok"], found["outcome"]) == (True, [])
    assert sum("is done" in it["event"] for it in found["timeline"]) == 1
    earned = {name: it["gain"] - it["block_rewards"] for name, it in found["nodes"].items()}
    assert {name: coins for name, coins in earned.items() if "miner" in name} == {"miner-0": 0, "miner-1": 0}
    assert earned["evaluator-4"] == pytest.approx(100 * 0.95 * 0.95 * 0.8 / 5)


def test_a_stake_that_is_held_for_a_summons_is_lost_only_once_that_expires(monkeypatch):
    simulation = run_scenario(SCENARIOS["miner-crash"], 1)
    (seat,) = (it for it in simulation.task.seats if it.offence == "absence")
    name, disk = simulation.world.name_node(seat.node), simulation.event_log.find_best_replica()[0].disk
    held = describe_run(simulation)["nodes"][name]
    assert (held["offence"], held["gain"] >= 0) == ("absence", True)
    assert query_balances(disk, (seat.node,))[0].staked_atoms >= seat.stake_atoms
    assert sum(it.summoned_atoms for it in query_stakes(disk)) == seat.stake_atoms
    monkeypatch.setattr(findings, "SUMMONSES", SimpleNamespace(values=lambda disk: []))
    assert describe_run(simulation)["nodes"][name]["gain"] == pytest.approx(held["gain"] - 10)


@pytest.mark.slow
def test_a_task_may_take_longer_than_any_one_wait():
    # One wait lasts for a stall and a hundred of the client's blocks, which is 12 s here.
    found = pouw.simulate(
        miners=2, epochs=16, params={"stall_timeout_ms": 7_000, "client_block_interval_ms": 50}
    )
    assert found["broken"] == []
    assert found["timeline"][-1]["seconds"] > 12


def test_a_run_that_delivers_nothing_has_no_metrics():
    assert pouw.simulate(epochs=1, roles={"client-0": "cheating-client"})["test_metrics"] is None


def test_a_run_that_never_starts_says_so():
    impatient = {"stall_timeout_ms": 1_000, "client_block_interval_ms": 20}
    found = pouw.simulate(params={"ticket_maturity_blocks": 1_000, **impatient})
    assert (found["ok"], found["test_metrics"]) == (False, None)
    assert "the task of client-0 never ends" in found["broken"]


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ({"scenario": "nothing"}, "name one of these scenarios: honest"),
        ({"scenario": "chaos", "miners": 4}, "leave the scenario out"),
        ({"seed": -1}, "seed must be a whole number from 0"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"miners": 1}, "miners must be a whole number from 2"),
        ({"miners": 100}, "too few batches for 100 miners"),
        ({"epochs": 0}, "epochs must be a whole number from 1"),
        ({"params": {"audit_one": 2}}, "did you mean 'audit_one_in'"),
        ({"params": {"audit_one_in": 0}}, "not a possible value"),
        ({"params": {"miners_percent": 95}}, "exceed 100%"),
        ({"params": {"min_task_fee_atoms": 10**12}}, "change params.*fee too low"),
        ({"params": {"evaluators": 10**6}}, "evaluators must be"),
        ({"params": ["audit_one_in"]}, "params must be a dict"),
        ({"roles": "echo"}, "roles must be a dict"),
        ({"roles": {"miner-3": "echo"}}, "no node 'miner-3'"),
        ({"roles": {"miner-2": "nobody"}}, "no cheater 'nobody'"),
        ({"roles": {"miner-2": pouw.CheatingMiner()}}, "not an instance"),
        ({"roles": {"verifier-0": pouw.CheatingMiner}}, "no kind of verifier"),
    ],
)
def test_a_bad_argument_gets_its_cure(arguments, hint):
    with pytest.raises(pouw.InputError, match=hint):
        pouw.simulate(**arguments)
