"""Short runs through the real roles."""

from msgspec.structs import replace

from actors.simulator.invariants import check_invariants
from actors.simulator.setting import ScenarioSetting, define_task
from actors.simulator.simulation import Simulation


def start(setting=None, epochs=2, **changes):
    """`changes` are to the task's definition. An epoch has 18 steps unless they say otherwise."""
    definition = replace(define_task(epochs=epochs), **{"batch_size": 64, **changes})
    return Simulation(ScenarioSetting(definition, **(setting or {})), seed=0)


def end_training(simulation):
    simulation.wait_until(lambda: simulation.slots and simulation.task_state.ending, "the history ends")
    return simulation


def finish(simulation, outcome="evaluated"):
    simulation.finish()
    assert check_invariants(simulation) == []
    assert simulation.task.outcome == outcome
    return simulation


def list_bodies(simulation, run=0):
    bodies = (message.signed.body for slot in simulation.slots for message in slot.body.messages)
    return [body for body in bodies if body.run == run]


def list_offences(simulation):
    return {
        simulation.world.name_node(it.node): it.offence for it in simulation.task.seats if it.forfeit_percent
    }
