"""Miners who cheat once and leave no trace in the statistics, or who only drag their feet."""

from actors.simulator.scenarios.scenario import Scenario

SCENARIOS: dict[str, Scenario] = {}
