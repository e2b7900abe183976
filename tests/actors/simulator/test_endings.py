"""Tasks that end early or go back, through the real roles. Each result must still pass its audit."""

from dataclasses import replace

import pytest
from msgspec import structs

from actors.core import wire
from actors.roles.client.role import Client
from actors.roles.verifier.auditing import AuditSession
from actors.roles.verifier.role import Verifier
from actors.simulator.cheaters import CHEATERS
from actors.simulator.packet_filter import read_as
from actors.simulator.scenarios.expectations import compute_gain, find_accuracy
from actors.simulator.setting import FAST_PARAMS, FEE_ATOMS
from chain.task.spec.assignment import ROLLBACK_STRIDE
from chain.task.spec.definition import FullAssurance, KFold
from tests.actors.simulator.runs import finish, list_offences, start

MINERS = ("miner-0", "miner-1", "miner-2")


def stop(simulation):
    name, key = simulation.jobs[0]
    client = simulation.world.get_role(name, Client)
    simulation.world.command(name, lambda: client.stop(key))


def test_a_stopped_task_pays_for_what_it_recorded_and_delivers_its_model():
    simulation = start(epochs=100)
    simulation.wait_for_epochs(4)
    stop(simulation)
    finish(simulation)
    task, task_state = simulation.task, simulation.task_state
    share = task_state.recorded / task.terms.budget.iterations
    assert task_state.work_log.halt == "stopped" and share < 0.15
    assert abs(compute_gain(simulation, "client-0") - task.unburnt_fee_atoms * (1 - share)) < FEE_ATOMS / 200
    assert find_accuracy(simulation) > 0.8


def test_recorded_work_is_paid_when_the_supervisors_fall_silent():
    simulation = start(
        {"params": structs.replace(FAST_PARAMS, max_pauses=1, pause_timeout_ms=9_000)}, epochs=100
    )
    simulation.wait_for_epochs(4)
    simulation.jam()
    finish(simulation, "stalled")
    assert all(compute_gain(simulation, name) > 0 for name in MINERS)


@pytest.mark.slow
def test_a_rollback_stays_within_its_fold_and_outlives_restarts():
    cheaters = {"miner-2": CHEATERS["late-free-rider"]}
    simulation = start({"cheaters": cheaters}, epochs=4, validation=KFold(2), batch_size=32)
    simulation.wait_until(
        lambda: simulation.slots and simulation.task_state.run >= ROLLBACK_STRIDE, "it goes back"
    )
    for name in ("miner-0", "supervisor-0"):
        simulation.crash(name)
        simulation.restart(name)
    finish(simulation)
    assert list(dict.fromkeys(slot.task_state.run for slot in simulation.slots)) == [0, 32, 33, 34]
    assert list_offences(simulation) == {"miner-2": "false_iteration"}
    assert find_accuracy(simulation) > 0.85


def test_an_auditor_who_passes_a_convicted_iteration_loses_its_stake():
    precursors = {}

    class Telling(CHEATERS["weight-swap"].cheating_trainer):
        def announce(self, computed, zero_nonce_block):
            message = super().announce(computed, zero_nonce_block)
            precursors[message.signed.id] = computed.outcome.precursor
            return message

    class Accomplice(AuditSession):
        def _advance(self, run, data, message, progress):
            if message.id in precursors:
                progress.precursors.append(precursors[message.id])
            else:
                super()._advance(run, data, message, progress)

    simulation = start({"iteration_ms": 60}, epochs=4, batch_size=32, safeguards=FullAssurance("replicas"))
    simulation.wait_until(lambda: simulation.records and simulation.task.assignment, "it is seated")
    world, terms = simulation.world, simulation.task.terms
    miner, auditor = world.name_node(terms.miners[2]), world.name_node(terms.auditors[2])
    roles = {
        miner: type("Swapper", (CHEATERS["weight-swap"],), {"cheating_trainer": Telling}),
        auditor: type("Accomplice", (Verifier,), {"session_class": Accomplice}),
    }
    simulation.setting = replace(simulation.setting, cheaters=roles)
    for name, role in roles.items():
        world.hosts[name].make_role = role
        world.crash(name)
        world.start(name)
    finish(simulation)
    assert list_offences(simulation) == {miner: "false_iteration", auditor: "false_approval"}


@pytest.mark.slow
def test_evaluators_who_get_no_history_say_so_and_keep_their_stakes():
    simulation = start()
    world = simulation.world
    world.is_blocked = lambda source, target, packet: (
        target.name.startswith("evaluator") and read_as(wire.SlotData, world.genesis.hash, packet) is not None
    )
    finish(simulation, "history_withheld")
    assert all(compute_gain(simulation, name) > 0 for name in MINERS)
    assert compute_gain(simulation, "supervisor-0") == 0
