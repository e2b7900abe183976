"""Running a scenario and judging it."""

from actors.simulator.invariants import check_invariants
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.simulation import OverdueError, Simulation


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
