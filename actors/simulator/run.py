"""Running a scenario and judging it."""

from dataclasses import dataclass

from actors.simulator.invariants import check_invariants
from actors.simulator.scenarios import SCENARIOS
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.trial import OverdueError, Trial


@dataclass(frozen=True)
class SimulationReport:
    ok: bool
    trace_hash: bytes
    # In simulated seconds.
    timeline: list[tuple[float, str]]
    # The scenario's expectations that were met.
    outcome: list[str]
    # The invariants and expectations that were not.
    broken: list[str]


def simulate(name: str, seed: int) -> SimulationReport:
    trial = run_scenario(SCENARIOS[name], seed)
    return SimulationReport(
        not trial.broken, trial.world.trace_hash, trial.chronicle.timeline, trial.outcome, trial.broken
    )


def run_scenario(scenario: Scenario, seed: int) -> Trial:
    """The finished trial, for those who want to look further into it."""
    trial = Trial(scenario.setting, seed)
    try:
        scenario.script(trial)
        trial.finish()
    except OverdueError as overdue:
        trial.broken.append(str(overdue))
    else:
        if trial.task.assignment:
            scenario.judge(trial)
        else:
            trial.broken.append("the task never got its workers")
    trial.broken += check_invariants(trial)
    return trial
