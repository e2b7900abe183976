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
from actors.simulator.setting import FAST_PARAMS, FEE_ATOMS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from chain.task.history.events import DoubleVote

LIAR, RECRUIT, EVALUATOR, CLIENT = "supervisor-3", "supervisor-4", "evaluator-2", "client-0"


def _judge_lying_leader(simulation: Simulation) -> None:
    liar = simulation.world.find_node(LIAR)
    simulation.expect(
        any(liar in slot.task_state.deposed for slot in simulation.slots), f"{LIAR} is replaced as leader"
    )
    events = (event.body for slot in simulation.slots for event in slot.body.events)
    is_proven = any(isinstance(event, DoubleVote) and event.first.signer == liar for event in events)
    simulation.expect(is_proven, "the history holds its votes for two versions of one slot")
    expect_hand_over(simulation, LIAR, RECRUIT)
    expect_expulsion(simulation, LIAR, "equivocation")


def _judge_bad_share(simulation: Simulation) -> None:
    complaints = (
        it for record in simulation.records if record.dkg_round for it in record.dkg_round.complaints
    )
    is_accused = any(it.dealer == simulation.world.find_node(LIAR) for it in complaints)
    simulation.expect(is_accused, f"a supervisor complains of its share from {LIAR}")
    expect_hand_over(simulation, LIAR, RECRUIT)
    expect_expulsion(simulation, LIAR, "bad_dkg_share")


def _judge_false_complaint(simulation: Simulation) -> None:
    complaints = {
        it for record in simulation.records for dkg_round in record.ceremonies for it in dkg_round.complaints
    }
    is_answered = len(complaints) == 3 and all(complaint.answer for complaint in complaints)
    simulation.expect(
        is_answered, f"the three dealers whom {LIAR} accuses publish its shares, and are cleared"
    )
    simulation.expect(simulation.task.failed_ceremonies == 0, "the first DKG succeeds")
    expect_no_harm(simulation)


def _judge_copying_evaluator(simulation: Simulation) -> None:
    copier = simulation.world.find_node(EVALUATOR)
    rounds = [dict(record.evaluation.digests) for record in simulation.records if record.evaluation]
    has_copied = any(list(digests.values()).count(digests.get(copier, b"")) > 1 for digests in rounds)
    simulation.expect(has_copied, f"{EVALUATOR} commits to another evaluator's digest")
    simulation.expect(copier not in simulation.task.agreeing, "it cannot open that digest in its own name")
    expect_forfeit(simulation, EVALUATOR, "no_show", FAST_PARAMS.no_show_percent)
    expect_delivery(simulation)
    expect_paid(simulation, but=(EVALUATOR,))


def _judge_cheating_client(simulation: Simulation) -> None:
    simulation.expect(
        simulation.task.outcome == "test_withheld", "the evaluators agree that the test data is withheld"
    )
    simulation.expect(
        compute_gain(simulation, CLIENT) < FEE_ATOMS // 1_000, "the client pays its whole fee all the same"
    )
    expect_paid(simulation, but=("evaluator-0", "evaluator-1", "evaluator-2"))


LYING_LEADER = Scenario(
    "A leader censors a slot, and shows different versions of it.",
    ScenarioSetting(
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
    ScenarioSetting(supervisors=4, spare_supervisors=1, cheaters={LIAR: CHEATERS["bad-dkg-share"]}),
    _judge_bad_share,
)
FALSE_COMPLAINT = Scenario(
    "A supervisor complains about honest dealers.",
    ScenarioSetting(supervisors=4, cheaters={LIAR: CHEATERS["false-complaint"]}),
    _judge_false_complaint,
)
COPYING_EVALUATOR = Scenario(
    "An evaluator copies the others' conclusions from the mempool.",
    ScenarioSetting(cheaters={EVALUATOR: CHEATERS["copying-evaluator"]}),
    _judge_copying_evaluator,
)
CHEATING_CLIENT = Scenario(
    "A client withholds its test data, to get its fee back.",
    ScenarioSetting(cheaters={CLIENT: CHEATERS["cheating-client"]}),
    _judge_cheating_client,
)
