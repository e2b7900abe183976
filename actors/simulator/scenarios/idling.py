"""Staked nodes who want their pay without their work."""

from msgspec.structs import replace

from actors.simulator.cheaters import CHEATERS
from actors.simulator.scenarios.expectations import compute_gain, expect_delivery, expect_profit
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import REAL_AUDITS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation

_LAZY_AUDITORS = ("verifier-0", "verifier-1")
_EXCUSERS = ("evaluator-0", "evaluator-1")
_IDLE_SUPERVISOR = "supervisor-2"


def _expect_paid(simulation: Simulation, *names: str) -> None:
    is_paid = all(compute_gain(simulation, name) > 0 for name in names)
    simulation.expect(is_paid, f"{', '.join(names)} are paid for their work")


def _judge_lazy_auditors(simulation: Simulation) -> None:
    expect_delivery(simulation)
    _expect_paid(simulation, "miner-0", "miner-1", "miner-2", "supervisor-0", "supervisor-1", "supervisor-2")
    on_duty = sorted(
        map(simulation.world.name_node, simulation.task_state.list_auditors(simulation.task.terms))
    )
    is_replaced = on_duty == ["verifier-2", "verifier-3"]
    simulation.expect(is_replaced, f"both are dropped, and the auditors in the end are {', '.join(on_duty)}")
    simulation.expect(sum(compute_gain(simulation, name) for name in on_duty) > 0, "those are paid")
    expect_profit(simulation, _LAZY_AUDITORS, 0, "nothing")


def _judge_false_verdict(simulation: Simulation) -> None:
    expect_delivery(simulation)
    _expect_paid(simulation, "evaluator-2")
    expect_profit(simulation, _EXCUSERS, 0, "nothing")


def _start_spare_evaluators(simulation: Simulation) -> None:
    """They stay away until the first panel is drawn, so that the liars hold two of its three seats."""
    spares = ("evaluator-3", "evaluator-4")
    for name in spares:
        simulation.world.crash(name)
    simulation.wait_until(lambda: simulation.records and simulation.task.evaluation, "evaluators are seated")
    for name in spares:
        simulation.world.start(name)


def _judge_idle_supervisor(simulation: Simulation) -> None:
    expect_delivery(simulation)
    _expect_paid(simulation, "supervisor-0", "supervisor-1")
    expect_profit(simulation, [_IDLE_SUPERVISOR], 0, "nothing")


SCENARIOS = {
    "lazy-auditor": Scenario(
        "Two of a task's three auditors do no audit.",
        ScenarioSetting(
            define_task(epochs=6),
            # So that the task is still training when the supervisors' patience ends.
            params=replace(REAL_AUDITS, audit_timeout_ms=800),
            iteration_ms=130,
            cheaters=dict.fromkeys(_LAZY_AUDITORS, CHEATERS["lazy-auditor"]),
            spare_verifiers=1,
        ),
        _judge_lazy_auditors,
    ),
    "false-verdict": Scenario(
        "Two of three evaluators do no work, and say that the client withheld its test data.",
        ScenarioSetting(
            params=REAL_AUDITS,
            cheaters=dict.fromkeys(_EXCUSERS, CHEATERS["false-verdict"]),
            extra_nodes={"evaluator": 2},
        ),
        _judge_false_verdict,
        _start_spare_evaluators,
    ),
    "idle-supervisor": Scenario(
        "A supervisor answers pings, and casts no ballot.",
        ScenarioSetting(params=REAL_AUDITS, cheaters={_IDLE_SUPERVISOR: CHEATERS["idle-supervisor"]}),
        _judge_idle_supervisor,
    ),
}
