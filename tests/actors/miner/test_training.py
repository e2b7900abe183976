"""The kinds of task, through the real roles."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from actors.datasets import load_digits
from actors.simulator.cheaters.iterations import Forger, ShyMiner
from actors.simulator.scenarios.expectations import compute_gain, list_causes
from actors.simulator.setting import FEE_ATOMS, define_task
from chain.task.data import Split, cut_fragments
from chain.task.definition import KFold, Stop
from chain.task.schedule import Schedule
from chain.work.divergence import DIVERGENCE_CODES, OVERFLOW
from chain.work.layers.linear import Dense
from chain.work.optimizers import Sgd
from chain.work.rows import Rows
from tests.actors.simulator.runs import end_training, finish, list_bodies, list_offences, start

RECIPE = define_task().recipe


def test_early_stopping_ends_all_miners_at_the_same_epoch():
    # So small a step changes nothing, and the first epoch stays the best.
    trial = end_training(
        start(stop=Stop(50, patience=2), recipe=structs.replace(RECIPE, optimizer=Sgd(1e-9)))
    )
    steps = Schedule(trial.task.terms, 0).epoch_steps
    assert (trial.roll.epochs_done, trial.roll.best.epochs) == (3, 1)
    assert sorted(body.step for body in list_bodies(trial)) == list(range(3 * steps))


def test_training_stops_at_the_target_metric():
    trial = end_training(start(stop=Stop(50, target=0.8)))
    *before, last = {slot.roll.epochs_done: slot.roll.validation for slot in trial.slots}.values()
    assert last >= 0.8 > max(score or 0 for score in before)
    assert trial.roll.recorded == trial.roll.epochs_done * Schedule(trial.task.terms, 0).epoch_steps


@pytest.mark.parametrize("method", ["interleaved", "consistent_hashing"])
def test_k_fold_ends_with_a_run_that_trains_every_batch_once_an_epoch(method):
    trial = start(validation=KFold(2), assignment=method, batch_size=96)
    finish(trial) if method == "interleaved" else end_training(trial)
    split = Split(trial.task.definition, trial.task.terms.seed)
    assert split.count_batch_rows(split.batch_count - 1) < 96
    assert [run.validation is not None for run in trial.roll.finished_runs] == [True, True, False]
    trained = Counter((body.step // split.batch_count, body.batch_hash) for body in list_bodies(trial, run=2))
    assert list(trained.values()) == [1] * 2 * split.batch_count


def test_a_regression_beats_the_mean():
    features = load_digits().features
    targets = features[:, 0, :4].sum(axis=(1, 2)).astype(np.float32)
    data, fragments = cut_fragments(Rows(features, targets), b"seed")
    layers = (*RECIPE.layers[:-1], Dense(1))
    recipe = structs.replace(RECIPE, classes=0, layers=layers, loss="mean_squared_error", optimizer=Sgd(0.02))
    trial = finish(start({"fragments": fragments}, 7, data=data, recipe=recipe, metrics=("rmse", "mae")))
    conclusion = trial.task.conclusion
    errors = {score.member: score.metrics[0] for score in conclusion.scores}
    assert errors[conclusion.best[0]] == min(errors.values()) < 0.7 * targets.std()


def test_a_task_that_diverges_ends_with_nobody_blamed_and_most_of_the_fee_returned():
    trial = finish(start(epochs=50, recipe=structs.replace(RECIPE, optimizer=Sgd(1e4))), "diverged")
    assert {body.divergence for body in list_bodies(trial)} & set(DIVERGENCE_CODES)
    assert list_offences(trial) == {}
    assert compute_gain(trial, "client-0") > 0.9 * FEE_ATOMS


class FalseAlarm(Forger):
    def iterate(self, roll, step, batch, spans):
        outcome = super().iterate(roll, step, batch, spans)
        return replace(outcome, divergence=OVERFLOW) if self.count == 4 else outcome


class Alarmist(ShyMiner):
    cheating_trainer = FalseAlarm


def test_a_false_claim_of_divergence_is_convicted_and_training_goes_on():
    trial = finish(start({"cheaters": {"miner-2": Alarmist}}))
    assert list_causes(trial, "miner-2")
    assert list_offences(trial) == {"miner-2": "false_iteration"}


def test_several_clients_tasks_train_at_once():
    trial = finish(start({"clients": 2}))
    results = trial.list_results()
    assert [task.outcome for task in results] == ["evaluated"] * 2
    phases = ([record.phase for record in trial.chronicle.records[task.id]] for task in results)
    assert ("training", "training") in zip(*phases, strict=False)


def test_a_long_plateau_raises_no_suspicion_and_still_wins_blocks():
    trial = end_training(start({"iteration_ms": 10}, epochs=36))
    sizes = [len(message.message_map) for slot in trial.slots for message in slot.body.messages]
    assert np.mean(sizes[-50:]) < np.mean(sizes[:50]) / 5
    assert not any(slot.roll.inquiries for slot in trial.slots)
    trial.wait(1_000)
    assert trial.task.blocks > 1
    assert not any(host.role.reviewer.rejections for host in trial.world.list_hosts("verifier"))
