"""A stranger holds most of a task's supervisors."""

from actors.simulator.scenarios.scenario import Scenario

SCENARIOS: dict[str, Scenario] = {}
