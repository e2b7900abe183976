"""Attacks on checkpoints."""

from actors.simulator.scenarios.scenario import Scenario

SCENARIOS: dict[str, Scenario] = {}
