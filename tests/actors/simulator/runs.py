"""Short runs through the real roles."""

from msgspec.structs import replace

from actors.simulator.invariants import check_invariants
from actors.simulator.setting import Setting, define_task
from actors.simulator.trial import Trial


def start(setting=None, epochs=2, **changes):
    """`changes` are to the task's definition. An epoch has 18 steps unless they say otherwise."""
    definition = replace(define_task(epochs=epochs), **{"batch_size": 64, **changes})
    return Trial(Setting(definition, **(setting or {})), seed=0)


def end_training(trial):
    trial.wait_until(lambda: trial.slots and trial.roll.ending, "the history ends")
    return trial


def finish(trial, outcome="evaluated"):
    trial.finish()
    assert check_invariants(trial) == []
    assert trial.task.outcome == outcome
    return trial


def list_bodies(trial, run=0):
    bodies = (message.signed.body for slot in trial.slots for message in slot.body.messages)
    return [body for body in bodies if body.run == run]


def list_offences(trial):
    return {trial.world.name_node(it.node): it.offence for it in trial.task.seats if it.forfeit_percent}
