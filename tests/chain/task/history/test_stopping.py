"""How epochs, runs and tasks end."""

import pytest

from chain.task.history.task_state import Roster, RunSummary
from chain.task.spec.definition import KFold, StopRule
from tests.chain.task.scribe import Scribe


def test_without_a_stop_rule_the_last_epoch_is_delivered_even_if_it_is_worse():
    scribe = Scribe(auditors=0, stop=StopRule(2))
    for score in 0.9, 0.5:
        scribe.seal_epoch([score] * 3)
    assert scribe.seal().task_state.finished_runs == (RunSummary(2, 0.5),)


@pytest.mark.parametrize("stop", [StopRule(10, patience=1), StopRule(3, target=0.1)])
def test_a_loss_improves_by_falling(stop):
    scribe = Scribe(auditors=0, stop=stop, metrics=("loss", "accuracy"))
    for score in 0.5, 0.4, 0.45:
        scribe.seal_epoch([score] * 3)
    assert scribe.seal().task_state.finished_runs == (RunSummary(2, 0.4),)


def test_a_loss_meets_its_target_by_falling_to_it():
    scribe = Scribe(auditors=0, stop=StopRule(10, target=0.3), metrics=("loss",))
    for score in 0.5, 0.3:
        scribe.seal_epoch([score] * 3)
    assert scribe.seal().task_state.ending == "trained"


def test_an_epoch_waits_for_the_slowest_miner_and_counts_the_reports_made_in_it():
    scribe = Scribe(auditors=0)
    scribe.seal(scribe.write_many(0, 8, score=0.25))
    scribe.seal([*scribe.write_many(0, 8, score=1.0), *scribe.write_many(1, 8, score=0.5)])
    assert scribe.task_state.epochs_done == 0
    scribe.seal(scribe.write_many(2, 8, score=0.75))
    assert (scribe.task_state.epochs_done, scribe.task_state.validation) == (1, 0.5)


def test_the_run_on_all_folds_lasts_as_long_as_the_folds_did_on_average_rounded_up():
    scribe = Scribe(auditors=0, stop=StopRule(10, patience=1), validation=KFold(2), batch_size=256)
    for scores in (0.5, 0.4), (0.5, 0.6, 0.7, 0.8, 0.1):
        assert (scribe.task_state.horizon, scribe.task_state.best) == (2, RunSummary(0, None))
        for score in scores:
            scribe.seal_epoch([score] * 3)
        scribe.seal()
    assert (scribe.task_state.run, scribe.task_state.horizon) == (2, 3)
    for _ in range(3):
        scribe.seal_epoch()
    assert (scribe.seal().task_state.ending, scribe.task_state.best.epochs) == ("trained", 3)


def test_a_new_fold_forgets_what_was_proven_and_keeps_convicts_out():
    scribe = Scribe(stop=StopRule(1), validation=KFold(3), batch_size=128)
    scribe.seal_epoch()
    scribe.convict(next(it for it in scribe.slots[0].body.messages if it.signed.body.number == 1))
    task_state = scribe.finish_run().task_state
    assert (task_state.run, task_state.run_first_slot) == (1, len(scribe.slots))
    assert task_state.rosters == (Roster((1, 2)),)
    assert [(it.proven, it.kept) for it in task_state.members] == [(0, 0), (0, None), (0, None)]


def test_a_run_does_not_end_while_an_inquiry_is_open():
    scribe = Scribe(stop=StopRule(1))
    scribe.seal_epoch()
    scribe.seal(events=[scribe.suspect(scribe.slots[0].body.messages[0])])
    assert not scribe.finish_run().task_state.ending
    assert scribe.seal(events=[scribe.find(0, None), scribe.find(1, None)]).task_state.ending == "trained"


def test_a_claim_of_divergence_ends_the_task_once_the_auditors_have_replayed_it(scribe):
    scribe.seal([claim := scribe.write(0, divergence="overflow")])
    assert not scribe.finish_run().task_state.ending
    scribe.seal(events=[scribe.suspect(claim, "divergence")])
    assert scribe.seal(events=[scribe.find(0, None), scribe.find(1, None)]).task_state.ending == "diverged"


def test_without_auditors_a_claim_of_divergence_is_believed():
    scribe = Scribe(auditors=0)
    scribe.seal([scribe.write(0, divergence="overflow")])
    assert scribe.seal().task_state.ending == "diverged"


STANDING_ENDS = {
    "its fastest miner finishes": lambda scribe: scribe.write_many(0, 8),
    "it diverges": lambda scribe: [scribe.write(0, divergence="overflow")],
    "all its miners are removed": lambda scribe: [scribe.write(miner, step=23) for miner in range(3)],
}


@pytest.mark.parametrize("write", STANDING_ENDS.values(), ids=STANDING_ENDS)
def test_the_standing_task_starts_again_with_all_its_miners(write):
    scribe = Scribe(auditors=0, is_standing=True, stop=StopRule(1))
    leader = scribe.supervisors[0].node
    assert scribe.seal(events=[scribe.resolve("replace_leader", leader)]).task_state.run == 0
    scribe.seal(write(scribe))
    task_state = scribe.seal().task_state
    assert (task_state.run, task_state.ending, task_state.deposed) == (1, "", (leader,))
    assert task_state.list_miners() == scribe.assignment.miners


@pytest.mark.parametrize(
    ("metric", "scores", "delivered"),
    [
        ("accuracy", (0.5, 0.9, 0.895, 0.8), RunSummary(2, 0.9)),
        ("accuracy", (1.0, 0.5, 1.0, 0.98), RunSummary(3, 1.0)),
        ("accuracy", (1.0, 0.5, 0.5, 0.992), RunSummary(4, 0.992)),
        ("accuracy", (0.9, 0.5, 0.5, 0.895), RunSummary(4, 0.895)),
        ("accuracy", (1e300, 0.5, 0.5, 0.5), RunSummary(1, 1e300)),
        ("loss", (0.5, 0.4, 0.6, 0.401), RunSummary(2, 0.4)),
    ],
)
def test_unlimited_patience_trains_every_epoch_and_keeps_one_that_is_clearly_best(metric, scores, delivered):
    scribe = Scribe(auditors=0, stop=StopRule(4, "unlimited"), metrics=(metric,), batch_size=256)
    for score in scores:
        scribe.seal_epoch([score] * 3)
    task_state = scribe.seal().task_state
    assert (task_state.epochs_done, task_state.finished_runs) == (4, (delivered,))
