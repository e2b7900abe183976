"""What a scenario is."""

from collections.abc import Callable
from dataclasses import dataclass

from actors.simulator.setting import ScenarioSetting
from actors.simulator.simulation import Simulation


@dataclass(frozen=True)
class Scenario:
    """A simulated run to stage: who takes part, which faults strike, and what is expected of the outcome."""

    summary: str
    setting: ScenarioSetting
    # Says through `Simulation.expect` what must have come of the run.
    judge: Callable[[Simulation], None]
    # Does the run's faults. When it returns, those that heal have healed.
    script: Callable[[Simulation], None] = lambda simulation: None
