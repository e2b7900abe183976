"""Clients whose orders are meant to cheat or to jam."""

from actors.simulator.scenarios.scenario import Scenario

SCENARIOS: dict[str, Scenario] = {}
