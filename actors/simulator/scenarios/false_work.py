"""Miners who fake their training."""

from dataclasses import replace

from actors.simulator.cheaters import CHEATERS
from actors.simulator.cheaters.equivocator import TWIN_ITERATION
from actors.simulator.cheaters.iterations import FAKED_ITERATION, LATE_START
from actors.simulator.scenarios.expectations import (
    count_blocks,
    expect_expulsion,
    expect_rollback,
    list_causes,
)
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import ScenarioSetting, define_task
from actors.simulator.simulation import Simulation

CHEATER = "miner-3"
FOUR_MINERS = ScenarioSetting(define_task(miners=4, epochs=6))


def _stage(name: str, summary: str, first_false: int = 0, setting: ScenarioSetting = FOUR_MINERS) -> Scenario:
    def judge(simulation: Simulation) -> None:
        causes = list_causes(simulation, CHEATER)
        simulation.expect(causes, f"the auditors replay the run of {CHEATER} ({', '.join(causes)})")
        expect_rollback(simulation, CHEATER, first_false)
        simulation.expect(count_blocks(simulation, CHEATER) == 0, "it wins no block")
        expect_expulsion(simulation, CHEATER, "false_iteration")

    return Scenario(summary, replace(setting, cheaters={CHEATER: CHEATERS[name]}), judge)


def _judge_equivocator(simulation: Simulation) -> None:
    bodies = [
        message.signed.body
        for slot in simulation.slots
        for message in slot.body.messages
        if message.signed.signer == simulation.world.find_node(CHEATER)
    ]
    twins = [body for body in bodies if body.number == TWIN_ITERATION]
    simulation.expect(
        len(twins) == 2, f"the history holds both messages that {CHEATER} signed for one iteration"
    )
    expect_rollback(simulation, CHEATER, TWIN_ITERATION)
    expect_expulsion(simulation, CHEATER, "equivocation")


FREE_RIDER = _stage(
    "free-rider",
    "A miner sends noise, answers no spot check and never claims a block.",
    # Its silence counts only after a timeout, and the others must still be training then.
    setting=replace(FOUR_MINERS, iteration_ms=60),
)
LATE_FREE_RIDER = _stage(
    "late-free-rider",
    "A miner passes its first spot checks, then sends noise.",
    LATE_START,
    # Its next certain audit is in the fourth epoch, and its peers must still be training at the verdict.
    ScenarioSetting(define_task(miners=4, epochs=8)),
)
ECHO = _stage("echo", "A miner sends its peers' updates as its own.")
POISONER = _stage("poisoner", "A miner pushes every weight the wrong way.")
SUBTLE_POISONER = _stage("subtle-poisoner", "A miner trains, but turns one update in fifty round.")
ONE_FAKE_ITERATION = _stage(
    "one-fake-iteration",
    "A miner fakes one iteration to plant large changes in its residual, which its later, honest "
    "iterations announce.",
    FAKED_ITERATION,
)
PRETRAINED_MODEL = _stage(
    "pretrained-model", "A miner steers towards a model that it has, and claims blocks."
)
EQUIVOCATOR = Scenario(
    "A miner signs two messages for one iteration.",
    replace(FOUR_MINERS, cheaters={CHEATER: CHEATERS["equivocator"]}),
    _judge_equivocator,
)
