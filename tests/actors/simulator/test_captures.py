"""Each scenario of a captured committee breaks, for its own reason, with its defence taken out."""

import pytest

from actors.simulator.run import run_scenario
from actors.simulator.scenarios import SCENARIOS
from chain.ledger.types.task_record import TaskRecord


def ignore(*arguments):
    return None


def take_the_stake(task, node, percent, offence, penalise=TaskRecord.penalise):
    return penalise(task, node, 100, offence)


RUBBER_STAMP = {"actors.roles.supervisor.notary.Notary._admit": ignore}
CASES = {
    "committee-capture": (
        {"chain.ledger.types.task_record.TaskRecord.penalise": take_the_stake},
        "loses stake",
    ),
    "junk-history": ({"chain.task.history.notarising._check_spot_checks": ignore}, "coins, nothing"),
    "retired-committee": (
        {**RUBBER_STAMP, "chain.ledger.rules.tasks.training.check_succession": ignore},
        "no honest seat is removed",
    ),
    "beacon-grinder": (RUBBER_STAMP, "every second version of a slot"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_captured_committee_gets_its_way_without_the_defence(monkeypatch, name):
    patches, breach = CASES[name]
    for target, replacement in patches.items():
        monkeypatch.setattr(target, replacement)
    broken = run_scenario(SCENARIOS[name], 0).broken
    assert any(breach in it for it in broken), broken
