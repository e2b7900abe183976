import pytest

from chain.errors import Reason
from chain.task.history.task_state import compute_horizon
from chain.task.spec.definition import StopRule
from tests.chain.task.scribe import Scribe, alter, find_reason


def check_turn(scribe, message, previous=None):
    rule = scribe.task_state.check_turn
    return find_reason(rule, scribe.history.schedule, message.signed, previous and previous.signed)


def test_a_miner_takes_its_own_next_step(scribe):
    first, second = scribe.write_many(0, 2)
    assert check_turn(scribe, first) is None
    assert (
        check_turn(scribe, alter(first, scribe.miners[0], step=second.signed.body.step)) is Reason.WRONG_BATCH
    )


def test_a_miner_may_not_train_past_the_horizon():
    scribe = Scribe(stop=StopRule(10, target=0.9))
    *_, before, last, beyond = scribe.write_many(0, 9)
    assert beyond.signed.body.step == scribe.history.schedule.epoch_steps
    assert (check_turn(scribe, last, before), check_turn(scribe, beyond, last)) == (None, Reason.WRONG_BATCH)


def test_a_miner_validates_exactly_when_it_ends_an_epoch_without_diverging(scribe):
    keys, (first, *_, before, last) = scribe.miners[0], scribe.write_many(0, 8)
    assert check_turn(scribe, alter(first, keys, validation=0.5)) is Reason.WRONG_METRICS
    assert check_turn(scribe, alter(last, keys, validation=None), before) is Reason.WRONG_METRICS
    assert check_turn(scribe, alter(last, keys, divergence="overflow"), before) is Reason.WRONG_METRICS
    assert check_turn(scribe, alter(last, keys, divergence="overflow", validation=None), before) is None


def test_a_miner_may_lag_behind_the_roster_but_never_go_back_or_use_one_without_it(scribe):
    lagging, absent = scribe.write(0), scribe.write(2)
    scribe.seal(events=[scribe.resolve("offline", scribe.miners[2].node)])
    assert check_turn(scribe, lagging) is None
    assert check_turn(scribe, alter(absent, scribe.miners[2], roster=1)) is Reason.NOT_A_MEMBER
    first = scribe.write(0)
    step = scribe.task_state.find_next_step(scribe.history.schedule, 0, first.signed.signer, first.signed)
    assert check_turn(scribe, scribe.write(0, first, roster=0, step=step), first) is Reason.WRONG_BATCH


def test_a_return_moves_a_miners_steps_only_from_the_roster_that_it_enters(scribe):
    on_its_way, node = scribe.write(2), scribe.miners[2].node
    scribe.seal(events=[scribe.resolve("offline", node)])
    scribe.seal(scribe.write_many(0, 3), [scribe.resolve("online", node)])
    schedule, task_state = scribe.history.schedule, scribe.task_state
    assert [task_state.find_next_step(schedule, roster, node, None) for roster in (0, 2)] == [2, 5]
    assert check_turn(scribe, on_its_way) is None


@pytest.mark.parametrize(
    ("stop", "epochs_done", "best_epochs", "horizon"),
    [
        (StopRule(10), 0, 0, 10),
        (StopRule(10, patience=2), 0, 0, 3),
        (StopRule(10, patience=2), 5, 4, 6),
        (StopRule(10, patience=2), 9, 9, 10),
        (StopRule(10, target=0.9), 4, 4, 5),
    ],
)
def test_the_horizon_is_the_earliest_end_that_a_stop_rule_could_call(stop, epochs_done, best_epochs, horizon):
    assert compute_horizon(stop, epochs_done, best_epochs) == horizon
