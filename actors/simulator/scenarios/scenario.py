"""What a scenario is."""

from collections.abc import Callable
from dataclasses import dataclass

from actors.simulator.setting import Setting
from actors.simulator.trial import Trial


@dataclass(frozen=True)
class Scenario:
    summary: str
    setting: Setting
    # Says through `Trial.expect` what must have come of the run.
    judge: Callable[[Trial], None]
    # Does the run's faults. When it returns, those that heal have healed.
    script: Callable[[Trial], None] = lambda trial: None
