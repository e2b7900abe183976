import numpy as np
import pytest

from chain.codec import decode, encode
from chain.work.backends import Backend
from chain.work.model.scaling import LARGEST_SCORE, Scaling, fit_scaling
from chain.work.numerics.rows import Rows
from tests.chain.work.examples import IMAGE, REGRESSION, make_config, make_rows


def scale_column(values):
    features = np.array(values, np.float32)[:, None]
    scaling = fit_scaling(make_config(input_shape=(1,)), Rows(features, np.zeros(len(values), np.int32)))
    with np.errstate(all="ignore"):
        return Backend().scale_features(features, *scaling.arrays())[0]


def test_tables_are_standardised_by_column():
    config = make_config()
    rows = make_rows(config)
    offsets, factors = fit_scaling(config, rows).arrays()
    np.testing.assert_allclose((offsets - np.nanmean(rows.features, axis=0)) * factors, 0, atol=1e-4)
    np.testing.assert_allclose(factors * np.nanstd(rows.features, axis=0), 1, atol=1e-4)


def test_the_order_of_rows_does_not_matter():
    config = make_config(**REGRESSION)
    rows = make_rows(config, 50_000)
    scaling = fit_scaling(config, rows)
    assert fit_scaling(config, rows[np.random.default_rng(0).permutation(len(rows))]) == scaling
    assert decode(Scaling, encode(scaling)) == scaling


def test_a_missing_value_becomes_the_mean():
    assert scale_column([1, np.nan, 3]).tolist() == [-1, 0, 1]


def test_a_rare_value_is_not_made_an_outlier():
    assert scale_column([0] * 9999 + [1]).max() == pytest.approx(LARGEST_SCORE)


@pytest.mark.parametrize("values", [[7, 7], [np.nan, np.nan], [0, 1e-44], [np.inf, 1]])
def test_a_column_that_says_nothing_is_ignored(values):
    assert scale_column(values).tolist() == [0, 0]


def test_the_largest_floats_can_be_scaled():
    assert scale_column([-3e38, 3e38]) == pytest.approx([-1, 1], rel=1e-5)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_images_share_one_scale(dtype):
    config = make_config(input_shape=IMAGE)
    features = np.full((2, *IMAGE), 4, dtype)
    features[1, 1, 2, 3] = 20
    offsets, factors = fit_scaling(config, Rows(features, np.zeros(2, np.int32))).arrays()
    assert (offsets.tolist(), factors.tolist()) == ([4, 4], [1 / 16, 1 / 16])


@pytest.mark.parametrize(("targets", "expected"), [([10, 30], (20, 10)), ([5, 5], (5, 1))])
def test_regression_targets_are_standardised(targets, expected):
    rows = Rows(np.zeros((2, 12), np.float32), np.array(targets, np.float32))
    scaling = fit_scaling(make_config(**REGRESSION), rows)
    assert (scaling.target_offset, scaling.target_scale) == expected
