"""Staked nodes who want their pay without their work."""

from actors.simulator.scenarios.scenario import Scenario

SCENARIOS: dict[str, Scenario] = {}
