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
from chain.task.spec.data import DataSplit, cut_fragments
from chain.task.spec.definition import KFold, StopRule
from chain.task.spec.schedule import BatchSchedule
from chain.work.config.optimizers import Sgd
from chain.work.layers.linear import Dense
from chain.work.numerics.divergence import DIVERGENCE_CODES, OVERFLOW
from chain.work.numerics.rows import Rows
from tests.actors.simulator.runs import end_training, finish, list_bodies, list_offences, start

CONFIG = define_task().config


def test_early_stopping_ends_all_miners_at_the_same_epoch():
    # So small a step changes nothing, and the first epoch stays the best.
    simulation = end_training(
        start(stop=StopRule(50, patience=2), config=structs.replace(CONFIG, optimizer=Sgd(1e-9)))
    )
    steps = BatchSchedule(simulation.task.terms, 0).epoch_steps
    assert (simulation.task_state.epochs_done, simulation.task_state.best.epochs) == (3, 1)
    assert sorted(body.step for body in list_bodies(simulation)) == list(range(3 * steps))


def test_training_stops_at_the_target_metric():
    simulation = end_training(start(stop=StopRule(50, target=0.8)))
    *before, last = {
        slot.task_state.epochs_done: slot.task_state.validation for slot in simulation.slots
    }.values()
    assert last >= 0.8 > max(score or 0 for score in before)
    assert (
        simulation.task_state.recorded
        == simulation.task_state.epochs_done * BatchSchedule(simulation.task.terms, 0).epoch_steps
    )


@pytest.mark.parametrize("method", ["interleaved", "consistent_hashing"])
def test_k_fold_ends_with_a_run_that_trains_every_batch_once_an_epoch(method):
    simulation = start(validation=KFold(2), assignment=method, batch_size=96)
    finish(simulation) if method == "interleaved" else end_training(simulation)
    split = DataSplit(simulation.task.definition, simulation.task.terms.seed)
    assert split.count_batch_rows(split.batch_count - 1) < 96
    assert [run.validation is not None for run in simulation.task_state.finished_runs] == [True, True, False]
    trained = Counter(
        (body.step // split.batch_count, body.batch_hash) for body in list_bodies(simulation, run=2)
    )
    assert list(trained.values()) == [1] * 2 * split.batch_count


def test_a_regression_beats_the_mean():
    features = load_digits().features
    targets = features[:, 0, :4].sum(axis=(1, 2)).astype(np.float32)
    data, fragments = cut_fragments(Rows(features, targets), b"seed")
    layers = (*CONFIG.layers[:-1], Dense(1))
    config = structs.replace(CONFIG, classes=0, layers=layers, loss="mean_squared_error", optimizer=Sgd(0.02))
    simulation = finish(start({"fragments": fragments}, 7, data=data, config=config, metrics=("rmse", "mae")))
    conclusion = simulation.task.conclusion
    errors = {score.member: score.metrics[0] for score in conclusion.scores}
    assert errors[conclusion.best[0]] == min(errors.values()) < 0.7 * targets.std()


def test_a_task_that_diverges_ends_with_nobody_blamed_and_most_of_the_fee_returned():
    simulation = finish(start(epochs=50, config=structs.replace(CONFIG, optimizer=Sgd(1e4))), "diverged")
    assert {body.divergence for body in list_bodies(simulation)} & set(DIVERGENCE_CODES)
    assert list_offences(simulation) == {}
    assert compute_gain(simulation, "client-0") > 0.9 * FEE_ATOMS


class FalseAlarm(Forger):
    def iterate(self, task_state, step, batch, spans):
        outcome = super().iterate(task_state, step, batch, spans)
        return replace(outcome, divergence=OVERFLOW) if self.count == 4 else outcome


class Alarmist(ShyMiner):
    cheating_trainer = FalseAlarm


def test_a_false_claim_of_divergence_is_convicted_and_training_goes_on():
    simulation = finish(start({"cheaters": {"miner-2": Alarmist}}))
    assert list_causes(simulation, "miner-2")
    assert list_offences(simulation) == {"miner-2": "false_iteration"}


def test_several_clients_tasks_train_at_once():
    simulation = finish(start({"clients": 2}, epochs=4))
    results = simulation.list_results()
    assert [task.outcome for task in results] == ["evaluated"] * 2
    phases = ([record.phase for record in simulation.event_log.records[task.id]] for task in results)
    assert ("training", "training") in zip(*phases, strict=False)


@pytest.mark.slow
def test_a_long_plateau_raises_no_suspicion_and_still_wins_blocks():
    simulation = end_training(start({"iteration_ms": 10}, epochs=36))
    sizes = [len(message.message_map) for slot in simulation.slots for message in slot.body.messages]
    assert np.mean(sizes[-50:]) < np.mean(sizes[:50]) / 5
    assert not any(slot.task_state.inquiries for slot in simulation.slots)
    simulation.wait(1_000)
    assert simulation.task.blocks > 1
    assert not any(host.role.block_verifier.rejections for host in simulation.world.list_hosts("verifier"))
