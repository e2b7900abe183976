import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.errors import Reason
from chain.params import LOCAL
from chain.task.spec.assignment import count_nonces, find_slot_interval_ms
from chain.task.spec.definition import (
    MAX_BATCH_ACTIVATIONS,
    MAX_BATCHES,
    DataDeclaration,
    Holdout,
    KFold,
    StopRule,
    check_definition,
    held_out_batches,
)
from chain.work import Dense, Flatten
from tests.chain.task.scribe import find_reason, make_assignment


def declare(rows, fragment_rows, fragments):
    return DataDeclaration(rows, "uint8", fragment_rows, (ZERO_HASH,) * fragments)


def define(**changes):
    """Of 100 rows, 10 are for the test. The others make 9 batches, of which 1 is for validation."""
    return replace(
        make_assignment().definition, **{"data": declare(100, 10, 10), "batch_size": 10, **changes}
    )


# The last value that a rule accepts, and the first that it refuses.
LIMITS = {
    "too few fragments": ({"data": declare(100, 10, 10)}, {"data": declare(90, 10, 9)}),
    "rows without a fragment": ({"data": declare(100, 10, 10)}, {"data": declare(101, 10, 10)}),
    "a fragment without rows": ({"data": declare(91, 10, 10)}, {"data": declare(90, 10, 10)}),
    "a miner without a batch": ({"miners": 8}, {"miners": 9}),
    "a last batch of one row": ({"miners": 8, "batch_size": 11}, {"miners": 8, "batch_size": 12}),
    "a fold without a batch": ({"validation": KFold(9)}, {"validation": KFold(10)}),
    "the largest fold": ({"validation": KFold(2), "miners": 4}, {"validation": KFold(2), "miners": 5}),
    "too many batches": (
        {"data": declare(10 * MAX_BATCHES, MAX_BATCHES, 10)},
        {"data": declare(10 * MAX_BATCHES + 1, MAX_BATCHES, 11)},
    ),
    "a metric of regression": ({"metrics": ("loss", "f1")}, {"metrics": ("loss", "rmse")}),
    "a huge target": ({"stop": StopRule(1, target=-9e29)}, {"stop": StopRule(1, target=-1e30)}),
    "a target that is no number": ({"stop": StopRule(1)}, {"stop": StopRule(1, target=float("nan"))}),
}


@pytest.mark.parametrize(("accepted", "refused"), LIMITS.values(), ids=LIMITS)
def test_a_task_that_could_not_run_is_refused(accepted, refused):
    assert find_reason(check_definition, define(**accepted)) is None
    assert find_reason(check_definition, define(**refused)) is Reason.BAD_DEFINITION


def test_a_batch_must_fit_in_memory(monkeypatch):
    definition = define()
    needed = definition.batch_size * definition.config.activation_count
    assert needed < MAX_BATCH_ACTIVATIONS
    for limit, reason in (needed, None), (needed - 1, Reason.BAD_DEFINITION):
        monkeypatch.setattr("chain.task.spec.definition.MAX_BATCH_ACTIVATIONS", limit)
        assert find_reason(check_definition, definition) is reason


def test_the_model_must_fit_the_task():
    config = replace(define().config, layers=(Flatten(), Dense(9)))
    assert find_reason(check_definition, define(config=config)) is Reason.BAD_TRAINING_CONFIG


@pytest.mark.parametrize(("ppm", "count"), [(1, 1), (249_999, 2), (250_000, 3), (999_999, 9)])
def test_the_test_fraction_is_rounded_and_leaves_a_fragment_on_each_side(ppm, count):
    assert define(test_fraction_ppm=ppm).test_fragments == count


@pytest.mark.parametrize(
    ("validation", "held_out"),
    [
        (Holdout(1), [range(9, 10)]),
        (Holdout(249_999), [range(8, 10)]),
        (Holdout(250_000), [range(7, 10)]),
        (KFold(3), [range(3), range(3, 6), range(6, 10), range(0)]),
    ],
)
def test_which_batches_each_run_holds_out(validation, held_out):
    assert held_out_batches(validation, 10) == held_out


@pytest.mark.parametrize(("element", "size"), [("uint8", 64 + 4), ("float32", 4 * 64 + 4)])
def test_a_row_is_its_features_and_a_target_of_four_bytes(element, size):
    assert define(data=replace(define().data, element=element)).row_bytes == size


def test_nonces_are_earned_by_the_batch_and_by_the_model_and_there_is_always_one():
    definition = define()
    assert (definition.batch_size * definition.row_bytes, definition.config.parameter_count) == (680, 1_810)
    assert (
        count_nonces(replace(LOCAL, batch_bytes_per_nonce=100, parameters_per_nonce=500), definition) == 6 + 3
    )
    assert count_nonces(LOCAL, definition) == 1


def test_the_standing_task_has_its_own_slot_interval():
    assignment = make_assignment()
    assert find_slot_interval_ms(LOCAL, assignment) == LOCAL.slot_interval_ms
    assert find_slot_interval_ms(LOCAL, replace(assignment, funding=True)) == LOCAL.standing_slot_interval_ms
