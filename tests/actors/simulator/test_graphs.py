"""A graph's task through the real roles: weights travel, time limits stretch, and cheaters are caught."""

from dataclasses import replace

import pytest
from msgspec import structs

from actors.core import wire
from actors.roles.miner.role import Miner
from actors.simulator.invariants import list_blocks
from actors.simulator.packet_filter import is_in_session, read_as
from actors.simulator.run import run_scenario
from actors.simulator.scenarios import SCENARIOS
from actors.simulator.setting import FAST_PARAMS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from chain.codec import encode
from chain.crypto.hashes import hash_bulk
from chain.errors import Invalid, Reason
from chain.ledger.state.tables import find_task
from chain.task.spec import time_limits
from chain.task.spec.definition import count_iteration_operations
from tests.actors.simulator.runs import finish, list_offences
from tests.actors.simulator.transformer import with_transformer

IN_CI = ("one-fake-iteration",)
# The others test the chain, whatever it trains.
SLOW = [name for name in SCENARIOS if name not in (*IN_CI, "long-range-fork", "upgrade")]


def make_setting(epochs=1, **changes):
    return with_transformer(ScenarioSetting(define_task(miners=2, epochs=epochs), **changes))


@pytest.mark.parametrize("name", [*IN_CI, *(pytest.param(it, marks=pytest.mark.slow) for it in SLOW)])
def test_a_scenario_comes_out_on_a_transformer_as_on_a_perceptron(name):
    scenario = SCENARIOS[name]
    simulation = run_scenario(replace(scenario, setting=with_transformer(scenario.setting)), seed=0)
    assert simulation.broken == []
    assert simulation.outcome


def watch_weights(simulation):
    """Each weight that is sent from now on, as its receiver's name and its hash."""
    sent, network = [], simulation.world.genesis.hash

    def watch(source, target, packet):
        if message := read_as(wire.WeightData, network, packet):
            sent.append((target.name, hash_bulk(message.data)))
        return False

    simulation.world.is_blocked = watch
    return sent


def test_iterations_that_outlast_every_time_limit_cost_nobody_a_stake_and_win_the_blocks(monkeypatch):
    setting = make_setting(iteration_ms=3_500)
    assert setting.iteration_ms > setting.params.offline_ms > setting.params.audit_timeout_ms
    operations = count_iteration_operations(setting.definition)
    monkeypatch.setattr(time_limits, "OPERATIONS_PER_MS", operations // setting.iteration_ms)
    simulation = Simulation(setting, seed=0)
    sent = watch_weights(simulation)
    # Or the miners would do most of the task in the moment before the simulation makes them slow.
    simulation.wait_until(lambda: simulation.records and simulation.task.phase == "keying", "it is seated")
    disk, task_id = simulation.world.hosts["replica-0"].disk, simulation.task.id
    assert simulation.world.run_until(lambda: find_task(disk, task_id).committees, 30_000, check_every_ms=1)
    simulation.world.iteration_ms = setting.iteration_ms
    simulation.wait(60_000)
    finish(simulation)
    assert list_offences(simulation) == {}
    assert not simulation.task_state.liveness_records and not simulation.task.pauses
    assert not any(slot.task_state.inquiries for slot in simulation.slots)
    winners = [block.work.task == simulation.task.id for block in list_blocks(simulation)]
    first = winners.index(True)
    assert sum(winners) >= 3 and all(winners[first : first + sum(winners)])
    assert sent and len(sent) == len(set(sent))


def test_an_agent_takes_no_task_whose_weights_it_lacks():
    setting = make_setting()
    with pytest.raises(Invalid) as refusal:
        Simulation(replace(setting, weights=dict(list(setting.weights.items())[1:])), seed=0)
    assert refusal.value.reason is Reason.WRONG_WEIGHT


def test_a_client_who_withholds_the_weights_costs_nobody_a_stake():
    setting = make_setting(params=structs.replace(FAST_PARAMS, stall_timeout_ms=3_000))
    simulation = Simulation(setting, seed=0)
    network = simulation.world.genesis.hash
    simulation.world.is_blocked = lambda source, target, packet: bool(
        read_as(wire.WeightData, network, packet)
    )
    finish(simulation, "stalled")
    assert list_offences(simulation) == {}


def test_weights_that_do_not_fill_their_shapes_cost_nobody_a_stake():
    setting, short = make_setting(), b"\0\0\0\0"
    model = setting.definition.config.graph_model
    first, *others = model.checked_graph.weights
    graph = structs.replace(
        model.checked_graph, weights=(structs.replace(first, hash=hash_bulk(short)), *others)
    )
    config = structs.replace(setting.definition.config, layers=(structs.replace(model, graph=encode(graph)),))
    definition = structs.replace(setting.definition, config=config)
    weights = {**setting.weights, hash_bulk(short): short}
    simulation = Simulation(replace(setting, definition=definition, weights=weights), seed=0)
    finish(simulation, "data_mismatch")
    assert list_offences(simulation) == {}


def test_a_node_outside_the_task_gets_no_weight_and_keeps_none_that_it_did_not_ask_for():
    setting = make_setting(spare_miners=1)
    simulation = Simulation(setting, seed=0)
    simulation.wait_until(lambda: simulation.slots, "training starts")
    world, sent, (spare,) = simulation.world, watch_weights(simulation), setting.spares

    def ask(name):
        context, request = (
            world.get_role(name, Miner).context,
            wire.WantWeights(simulation.task.id, tuple(setting.weights)),
        )
        world.command(name, lambda: context.send([world.find_node("client-0")], request))
        world.command(name, lambda: context.send([world.find_node(spare)], wire.WeightData(b"junk")))

    ask(spare)
    ask("miner-0")
    simulation.wait(500)
    assert {name for name, digest in sent if digest in setting.weights} == {"miner-0"}
    assert not world.hosts[spare].weights.has(hash_bulk(b"junk"))


def test_the_standing_task_does_not_wait_for_a_slow_graph_whose_miners_are_gone(monkeypatch):
    setting = make_setting(epochs=9, spare_miners=1)
    monkeypatch.setattr(
        time_limits, "OPERATIONS_PER_MS", count_iteration_operations(setting.definition) // 500
    )
    simulation = Simulation(setting, seed=0)
    simulation.wait_until(lambda: simulation.records and simulation.task.history, "a slot reaches the chain")
    session, limits = (
        simulation.task.terms.session,
        time_limits.scale_time_limits(setting.params, setting.definition),
    )
    simulation.world.is_blocked = lambda source, target, packet: is_in_session(session, packet)
    simulation.wait(6 * limits.client_block_interval_ms)
    before = len(list_blocks(simulation))
    simulation.wait(limits.client_block_interval_ms)
    assert len(list_blocks(simulation)) >= before + 2


def test_a_miner_of_a_slow_graph_is_not_called_absent_in_its_other_task(monkeypatch):
    setting = make_setting(epochs=3, iteration_ms=4_500)
    operations = count_iteration_operations(setting.definition)
    monkeypatch.setattr(time_limits, "OPERATIONS_PER_MS", operations // setting.iteration_ms)
    simulation = Simulation(setting, seed=0)
    simulation.setting = replace(
        setting, definition=define_task(miners=2), fragments=ScenarioSetting().fragments
    )
    simulation.submit("client-0")
    simulation.wait(30_000)
    histories = simulation.event_log.records.values()
    simulation.wait_until(lambda: all(records[-1].phase == "training" for records in histories), "both train")
    simulation.wait(30_000)
    tasks = [records[-1] for records in histories]
    slots = [slot for task in tasks for slot in simulation.event_log.slots[task.terms.session].values()]
    assert [task.phase for task in tasks] == ["training"] * 2 and not any(task.pauses for task in tasks)
    assert slots and not any(slot.task_state.liveness_records for slot in slots)
