"""`split-finality` with each of its defences switched off."""

from dataclasses import replace

import pytest
from msgspec import structs

from actors.simulator.scenarios import SCENARIOS
from actors.simulator.simulation import Simulation
from chain.ledger.rules.checkpoints import advance_checkpoints
from chain.ledger.versions import RULEBOOK

pytestmark = pytest.mark.slow


def find_breaches(seed=0):
    scenario = SCENARIOS["split-finality"]
    simulation = Simulation(scenario.setting, seed)
    scenario.script(simulation)
    return [it.removeprefix("expected, but not so: ").partition(":")[0] for it in simulation.broken]


def test_two_forks_become_final_if_each_draws_its_own_validators(monkeypatch):
    first = RULEBOOK.find(1)

    def advance(ledger, block):
        """Stakes are locked as ever, but the poll is that of the first rules."""
        poll = ledger.head.checkpoint_poll
        advance_checkpoints(ledger, block)
        ledger.head = structs.replace(ledger.head, checkpoint_poll=poll)
        if poll is None:
            first.advance_checkpoints(ledger, block)

    current = replace(RULEBOOK.current, advance_checkpoints=advance)
    monkeypatch.setattr(RULEBOOK, "current", current)
    monkeypatch.setattr(RULEBOOK, "versions", (first, current))
    assert find_breaches() == [
        "only one of them becomes final",
        "all follow that one, though the other had more work",
    ]


def test_double_voters_keep_their_stakes_if_nobody_reports_them(monkeypatch):
    monkeypatch.setattr("actors.roles.replica.double_votes.DoubleVoteWatch.find_reports", lambda *_: ())
    assert find_breaches() == ["each who voted on both loses its stake"]
