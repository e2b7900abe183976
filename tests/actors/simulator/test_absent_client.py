"""A client who has left, while others fail too."""

from dataclasses import replace

import pytest

from actors.core import wire
from actors.roles.client.hand_over import HandOver
from actors.roles.client.role import Client
from actors.simulator.run import run_scenario
from actors.simulator.scenarios.absent_client import ABSENT_CLIENT, CLIENT, LAPTOP, wait_for_hand_over
from actors.simulator.setting import define_task
from actors.simulator.simulation import Simulation
from tests.actors.simulator.runs import finish
from tests.actors.simulator.transformer import with_transformer

pytestmark = pytest.mark.slow
HOUR_MS = 3_600_000


def leave(setting):
    simulation = Simulation(setting, seed=0)
    wait_for_hand_over(simulation)
    simulation.sites.stop_site(LAPTOP)
    return simulation


def test_the_result_is_there_days_later_without_one_evaluator_and_one_supervisor():
    simulation = leave(replace(ABSENT_CLIENT.setting, extra_nodes={"evaluator": 2}))
    world = simulation.sites
    simulation.wait_until(lambda: simulation.task.phase == "closed", "the task closes")
    for _ in range(12):
        world.now_ms += 6 * HOUR_MS
        simulation.wait(2_000)
    simulation.crash(world.name_node(simulation.task.agreeing[1]))
    simulation.crash("supervisor-0")
    world.start_site(LAPTOP)
    assert world.get_role(CLIENT, Client).read_status(simulation.jobs[0][1]).is_handed_over
    finish(simulation)


def test_recruits_get_the_data_and_the_weights_without_the_client():
    setting = replace(
        ABSENT_CLIENT.setting, definition=define_task(epochs=12), spare_supervisors=1, spare_miners=1
    )
    simulation = leave(with_transformer(replace(setting, iteration_ms=200)))
    simulation.crash("supervisor-1")
    simulation.crash("miner-2")
    simulation.wait_until(lambda: simulation.task.phase == "closed", "the task closes")
    simulation.sites.start_site(LAPTOP)
    finish(simulation)
    last = simulation.slots[-1]
    assert (
        simulation.world.find_node("supervisor-3")
        in simulation.task.committees[last.header.committee].members
    )
    assert simulation.world.find_node("miner-3") in last.task_state.indices


@pytest.mark.parametrize("is_one_owner", [True, False])
def test_the_agent_must_stay_on_one_owners_network_or_without_its_custodians(is_one_owner):
    setting = replace(ABSENT_CLIENT.setting, sites=()) if is_one_owner else ABSENT_CLIENT.setting
    simulation = Simulation(setting, seed=0)
    simulation.wait_until(lambda: simulation.records and simulation.task.seats, "the task is seated")
    for name in ("evaluator-1", "evaluator-2") * (not is_one_owner):
        simulation.crash(name)
    simulation.wait_until(lambda: simulation.task.phase == "evaluating", "training ends")
    status = simulation.world.get_role(CLIENT, Client).read_status(simulation.jobs[0][1])
    assert simulation.task.custodians and not status.is_handed_over
    for name in sorted(simulation.unreachable):
        simulation.restart(name)
    finish(simulation)


class NoCipher:
    def encrypt(self, data, associated):
        return data

    decrypt = encrypt


@pytest.mark.parametrize("leak", ["rows", "shares"])
def test_the_scenario_notices_a_leak(monkeypatch, leak):
    def act(hand_over, task, act=HandOver.act):
        act(hand_over, task)
        context, session = hand_over._context, task.terms.session
        if hand_over._shares and context.throttle("leak", 5_000):
            share = wire.EscrowShare(session, hand_over._shares[task.custodians[0]])
            rows = wire.Fragments(session, hand_over._read_test())
            context.send(task.list_seated("miner")[:1], rows if leak == "rows" else share)

    monkeypatch.setattr(HandOver, "act", act)
    if leak == "shares":
        monkeypatch.setattr("actors.roles.gateway.router.Router._open_cipher", lambda *_: NoCipher())
    broken = run_scenario(ABSENT_CLIENT, seed=0).broken
    assert any("no worker or auditor sees" in line for line in broken)
    assert any("no frame on the internet" in line for line in broken) == (leak == "shares")
