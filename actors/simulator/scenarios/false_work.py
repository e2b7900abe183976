"""Miners who fake their training."""

from dataclasses import replace

from actors.simulator.cheaters import CHEATERS
from actors.simulator.cheaters.equivocator import TWIN_ITERATION
from actors.simulator.cheaters.iterations import FAKED_ITERATION, LATE_START
from actors.simulator.scenarios.expectations import count_blocks, expect_expulsion, list_causes
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import Setting, define_task
from actors.simulator.trial import Trial

CHEATER = "miner-3"
# A conviction takes updates out of the model, and the others need some epochs to make up for them.
FOUR_MINERS = Setting(define_task(miners=4, epochs=6))


def _expect_retraction(trial: Trial, kept: int) -> None:
    member = trial.roll.indices[trial.world.find_node(CHEATER)]
    trial.expect(
        trial.roll.members[member].kept == kept, f"its messages from number {kept} on leave the model"
    )
    spans = (span for slot in trial.slots for it in slot.body.messages for span in it.signed.body.applied)
    trial.expect(any(span.is_undone and span.member == member for span in spans), "its peers undo them")


def _stage(name: str, summary: str, first_false: int = 0, setting: Setting = FOUR_MINERS) -> Scenario:
    def judge(trial: Trial) -> None:
        causes = list_causes(trial, CHEATER)
        trial.expect(causes, f"the auditors replay the run of {CHEATER} ({', '.join(causes)})")
        _expect_retraction(trial, first_false)
        trial.expect(count_blocks(trial, CHEATER) == 0, "it wins no block")
        expect_expulsion(trial, CHEATER, "false_iteration")

    return Scenario(summary, replace(setting, cheaters={CHEATER: CHEATERS[name]}), judge)


def _judge_equivocator(trial: Trial) -> None:
    bodies = [
        message.signed.body
        for slot in trial.slots
        for message in slot.body.messages
        if message.signed.signer == trial.world.find_node(CHEATER)
    ]
    twins = [body for body in bodies if body.number == TWIN_ITERATION]
    trial.expect(len(twins) == 2, f"the history holds both messages that {CHEATER} signed for one iteration")
    _expect_retraction(trial, TWIN_ITERATION)
    expect_expulsion(trial, CHEATER, "equivocation")


FREE_RIDER = _stage(
    "free-rider",
    "A miner sends noise, answers no audit and never claims a block.",
    # Its silence counts only after a timeout, and the others must still be training then.
    setting=replace(FOUR_MINERS, iteration_ms=60),
)
LATE_FREE_RIDER = _stage(
    "late-free-rider",
    "A miner passes its first audits, then sends noise.",
    LATE_START,
    # Its next certain audit is in the fourth epoch, and its peers must still be training at the verdict.
    Setting(define_task(miners=4, epochs=8)),
)
ECHO = _stage("echo", "A miner sends its peers' updates as its own.")
POISONER = _stage("poisoner", "A miner pushes every weight the wrong way.")
SUBTLE_POISONER = _stage("subtle-poisoner", "A miner trains, but turns one update in fifty round.")
ONE_FAKE_ITERATION = _stage(
    "one-fake-iteration", "A miner loads its residual once, and drains it honestly.", FAKED_ITERATION
)
PRETRAINED_MODEL = _stage(
    "pretrained-model", "A miner steers towards a model that it has, and claims blocks."
)
EQUIVOCATOR = Scenario(
    "A miner signs two messages for one iteration.",
    replace(FOUR_MINERS, cheaters={CHEATER: CHEATERS["equivocator"]}),
    _judge_equivocator,
)
