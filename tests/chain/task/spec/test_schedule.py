from collections import Counter

import pytest

from chain.task.spec.definition import KFold
from chain.task.spec.schedule import LOAD_BOUND, BatchSchedule, assign_by_ring, count_planned_iterations
from tests.chain.task.scribe import make_assignment, open_data

METHODS = ["interleaved", "consistent_hashing"]


def list_steps(schedule, miners, miner, epochs):
    steps = [schedule.find_step(miners, miner, 0)]
    while steps[-1] < epochs * schedule.epoch_steps:
        steps.append(schedule.find_step(miners, miner, steps[-1] + 1))
    return steps[:-1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [2, 3, 7])
def test_each_step_has_one_miner_and_each_batch_one_step_an_epoch(method, count):
    assignment = make_assignment(count, assignment=method)
    schedule, miners = BatchSchedule(assignment, 0), assignment.miners
    size = schedule.epoch_steps
    steps = sorted(step for miner in miners for step in list_steps(schedule, miners, miner, 10))
    assert steps == list(range(count_planned_iterations(assignment)))
    orders = [[schedule.find_batch(miners, epoch * size + it) for it in range(size)] for epoch in range(10)]
    assert all(sorted(order) == list(range(size)) for order in orders)
    assert orders[0] != orders[1]


@pytest.mark.parametrize("method", METHODS)
def test_a_miner_validates_with_its_last_step_of_each_epoch(method):
    assignment = make_assignment(assignment=method)
    schedule, miners = BatchSchedule(assignment, 0), assignment.miners
    steps = list_steps(schedule, miners, miners[0], 10)
    last_steps = {step // schedule.epoch_steps: step for step in steps}
    assert [it for it in steps if schedule.is_validated(miners, miners[0], it)] == list(last_steps.values())


@pytest.mark.parametrize("method", METHODS)
def test_a_lost_miners_steps_go_to_the_others(method):
    assignment = make_assignment(assignment=method)
    schedule, (lost, *rest) = BatchSchedule(assignment, 0), assignment.miners
    steps = sorted(step for miner in rest for step in list_steps(schedule, tuple(rest), miner, 1))
    assert steps == list(range(schedule.epoch_steps))
    assert list_steps(schedule, tuple(rest), lost, 10) == []


def test_the_ring_bounds_every_load():
    miners = make_assignment(7).miners
    for epoch in range(5):
        loads = Counter(miner for miner, _ in assign_by_ring(b"seed", epoch, range(700), miners))
        assert max(loads.values()) <= LOAD_BOUND * 100


def test_folds_hold_out_each_batch_once_and_the_last_run_trains_on_all():
    assignment = make_assignment(validation=KFold(4))
    batches = open_data(assignment).batches
    trained = Counter()
    for run in range(5):
        schedule = BatchSchedule(assignment, run)
        trained.update(schedule.find_batch(assignment.miners, step) for step in range(schedule.epoch_steps))
        assert schedule.is_last_run == (run == 4) != schedule.validates
    assert trained == dict.fromkeys(range(len(batches)), 4)
    assert 0 < len(batches[-1]) < len(batches[0])
