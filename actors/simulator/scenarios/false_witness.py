"""Supervisors, evaluators and clients who lie."""

from actors.simulator.cheaters import CHEATERS
from actors.simulator.scenarios.expectations import (
    compute_gain,
    expect_delivery,
    expect_expulsion,
    expect_forfeit,
    expect_hand_over,
    expect_no_harm,
    expect_paid,
)
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import BRISK, FEE_ATOMS, Setting, define_task
from actors.simulator.trial import Trial
from chain.task.events import DoubleVote

LIAR, RECRUIT, EVALUATOR, CLIENT = "supervisor-3", "supervisor-4", "evaluator-2", "client-0"


def _judge_lying_leader(trial: Trial) -> None:
    liar = trial.world.find_node(LIAR)
    trial.expect(any(liar in slot.roll.deposed for slot in trial.slots), f"{LIAR} is replaced as leader")
    events = (event.body for slot in trial.slots for event in slot.body.events)
    is_proven = any(isinstance(event, DoubleVote) and event.first.signer == liar for event in events)
    trial.expect(is_proven, "the history holds its votes for two versions of one slot")
    expect_hand_over(trial, LIAR, RECRUIT)
    expect_expulsion(trial, LIAR, "equivocation")


def _judge_bad_share(trial: Trial) -> None:
    complaints = (it for record in trial.records if record.keying for it in record.keying.complaints)
    is_accused = any(it.dealer == trial.world.find_node(LIAR) for it in complaints)
    trial.expect(is_accused, f"a supervisor complains of its share from {LIAR}")
    expect_hand_over(trial, LIAR, RECRUIT)
    expect_expulsion(trial, LIAR, "bad_dkg_share")


def _judge_false_complaint(trial: Trial) -> None:
    complaints = {it for record in trial.records for keying in record.ceremonies for it in keying.complaints}
    is_answered = len(complaints) == 3 and all(complaint.answer for complaint in complaints)
    trial.expect(is_answered, f"the three dealers whom {LIAR} accuses publish its shares, and are cleared")
    trial.expect(trial.task.failed_ceremonies == 0, "the first DKG succeeds")
    expect_no_harm(trial)


def _judge_copying_evaluator(trial: Trial) -> None:
    copier = trial.world.find_node(EVALUATOR)
    rounds = [dict(record.evaluation.digests) for record in trial.records if record.evaluation]
    has_copied = any(list(digests.values()).count(digests.get(copier, b"")) > 1 for digests in rounds)
    trial.expect(has_copied, f"{EVALUATOR} commits to another evaluator's digest")
    trial.expect(copier not in trial.task.agreeing, "it cannot open that digest in its own name")
    expect_forfeit(trial, EVALUATOR, "no_show", BRISK.no_show_percent)
    expect_delivery(trial)
    expect_paid(trial, but=(EVALUATOR,))


def _judge_cheating_client(trial: Trial) -> None:
    trial.expect(trial.task.outcome == "test_withheld", "the evaluators agree that the test data is withheld")
    trial.expect(
        compute_gain(trial, CLIENT) < FEE_ATOMS // 1_000, "the client pays its whole fee all the same"
    )
    expect_paid(trial)


LYING_LEADER = Scenario(
    "A leader censors a slot, and shows different versions of it.",
    Setting(
        define_task(epochs=8),
        supervisors=4,
        spare_supervisors=1,
        iteration_ms=100,
        cheaters={LIAR: CHEATERS["lying-leader"]},
    ),
    _judge_lying_leader,
)
BAD_DKG_SHARE = Scenario(
    "A supervisor deals a false key share.",
    Setting(supervisors=4, spare_supervisors=1, cheaters={LIAR: CHEATERS["bad-dkg-share"]}),
    _judge_bad_share,
)
FALSE_COMPLAINT = Scenario(
    "A supervisor complains about honest dealers.",
    Setting(supervisors=4, cheaters={LIAR: CHEATERS["false-complaint"]}),
    _judge_false_complaint,
)
COPYING_EVALUATOR = Scenario(
    "An evaluator copies the others' conclusions from the mempool.",
    Setting(cheaters={EVALUATOR: CHEATERS["copying-evaluator"]}),
    _judge_copying_evaluator,
)
CHEATING_CLIENT = Scenario(
    "A client withholds its test data, to get its fee back.",
    Setting(cheaters={CLIENT: CHEATERS["cheating-client"]}),
    _judge_cheating_client,
)
