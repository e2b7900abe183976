import numpy as np
import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.errors import Reason
from chain.task.spec.data import DataSplit, TrainingData, cut_fragments, decode_rows, encode_rows
from chain.task.spec.definition import Holdout, KFold
from chain.work import Dense, Rows, fit_scaling
from tests.chain.task.scribe import find_reason, make_assignment


def make_rows(count, classes=3):
    """A row's first feature is its number."""
    features = np.arange(count, dtype=np.float32)[:, None] * np.array([1, 2], np.float32)
    return Rows(features, (np.arange(count) % 3).astype(np.int32 if classes else np.float32))


def define(count=103, classes=3, **changes):
    """A definition and its fragments."""
    definition, (data, fragments) = make_assignment().definition, cut_fragments(make_rows(count), b"shuffle")
    config = replace(definition.config, input_shape=(2,), classes=classes, layers=(Dense(classes or 1),))
    return replace(definition, config=config, data=data, batch_size=10, **changes), fragments


def list_numbers(parts):
    return [int(number) for rows in parts for number in rows.features[:, 0]]


@pytest.mark.parametrize(("count", "size", "fragments"), [(10, 1, 10), (99, 1, 99), (103, 2, 52)])
def test_fragments_hold_each_row_once_in_a_shuffled_order(count, size, fragments):
    definition, cut = define(count)
    assert (definition.data.rows, definition.data.fragment_rows, len(cut)) == (count, size, fragments)
    numbers = list_numbers(decode_rows(definition, fragment) for fragment in cut)
    assert sorted(numbers) == list(range(count)) != numbers


@pytest.mark.parametrize(
    ("classes", "feature", "target", "reason"),
    [
        (3, np.nan, 0, None),
        (3, 0, 2, None),
        (3, 0, 3, Reason.BAD_FRAGMENT),
        (3, 0, -1, Reason.BAD_FRAGMENT),
        (3, np.inf, 0, Reason.BAD_FRAGMENT),
        (0, 0, -7.5, None),
        (0, 0, np.nan, Reason.BAD_FRAGMENT),
    ],
)
def test_a_row_may_lack_a_feature_but_must_be_finite_and_have_a_usable_target(
    classes, feature, target, reason
):
    rows = make_rows(2, classes)
    rows.features[1, 1], rows.targets[1] = feature, target
    assert find_reason(decode_rows, define(classes=classes)[0], encode_rows(rows)) is reason


@pytest.mark.parametrize("size", [0, 11, 13])
def test_a_fragment_is_a_whole_number_of_rows(size):
    assert find_reason(decode_rows, define()[0], bytes(size)) is Reason.BAD_FRAGMENT


def test_the_seed_splits_the_fragments_into_two_parts():
    definition, _ = define()
    split = DataSplit(definition, ZERO_HASH)
    assert (sorted([*split.training, *split.test]), len(split.test)) == (list(range(52)), 5)
    assert DataSplit(definition, b"another seed").test != split.test


def test_revealed_fragments_must_be_the_declared_ones():
    definition, fragments = define()
    split = DataSplit(definition, ZERO_HASH)
    assert len(split.open_fragments([0, 51], [fragments[0], fragments[51]])) == 2 + 1
    assert find_reason(split.open_fragments, [0, 1], fragments[:1]) is Reason.BAD_FRAGMENT
    assert find_reason(split.open_fragments, [0], fragments[1:2]) is Reason.BAD_FRAGMENT
    overstated = DataSplit(replace(definition, data=replace(definition.data, rows=104)), ZERO_HASH)
    assert find_reason(overstated.open_fragments, [51], fragments[51:]) is Reason.BAD_FRAGMENT


@pytest.mark.parametrize(("validation", "delivered"), [(Holdout(200_000), 8), (KFold(2), 10)])
def test_batches_cover_the_training_rows_and_only_those_trained_on_set_the_scaling(validation, delivered):
    definition, fragments = define(validation=validation)
    split = DataSplit(definition, ZERO_HASH)
    revealed = [fragments[index] for index in split.training]
    data, rows = TrainingData(definition, split, revealed), split.open_fragments(split.training, revealed)
    assert list_numbers(data.batches) == list_numbers([rows])
    assert list(map(len, data.batches)) == list(map(split.count_batch_rows, range(split.batch_count)))
    assert len(data.delivered_run_batches) == delivered
    assert data.manifest.scaling == fit_scaling(definition.config, rows[: 10 * delivered])
