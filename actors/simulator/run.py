"""Running a scenario and judging it."""

from dataclasses import dataclass

from actors.simulator.invariants import check_invariants
from actors.simulator.scenarios import SCENARIOS
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.simulation import OverdueError, Simulation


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
    simulation = run_scenario(SCENARIOS[name], seed)
    return SimulationReport(
        not simulation.broken,
        simulation.world.trace_hash,
        simulation.event_log.timeline,
        simulation.outcome,
        simulation.broken,
    )


def run_scenario(scenario: Scenario, seed: int) -> Simulation:
    """Run the script, wait for the task to end, and judge it. Returns the finished simulation."""
    simulation = Simulation(scenario.setting, seed)
    try:
        scenario.script(simulation)
        simulation.finish()
    except OverdueError as overdue:
        simulation.broken.append(str(overdue))
    else:
        if simulation.task.assignment:
            scenario.judge(simulation)
        else:
            simulation.broken.append("the task never got its workers")
    simulation.broken += check_invariants(simulation)
    return simulation
