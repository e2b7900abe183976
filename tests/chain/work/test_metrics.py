import math

import numpy as np
import pytest

from chain.work.numerics.metrics import compute_errors, compute_macro_f1, exact_mean


def test_a_mean_ignores_order_and_loses_little():
    values = np.random.default_rng(0).lognormal(0, 5, 10_000)
    assert exact_mean(values) == exact_mean(np.sort(values))
    assert exact_mean(values) == pytest.approx(math.fsum(values) / len(values), rel=1e-11)


@pytest.mark.parametrize("value", [0.0, 1e-300, -1e90])
def test_a_mean_of_extremes_is_finite(value):
    assert exact_mean(np.full(1023, value)) == pytest.approx(value, rel=1e-12, abs=0)


def test_f1_averages_over_the_classes_that_occur():
    guesses, targets = np.array([0, 0, 1, 3]), np.array([0, 1, 1, 1])
    assert compute_macro_f1(guesses, targets, classes=5) == pytest.approx((2 / 3 + 2 / 4 + 0) / 3)


def test_errors():
    assert compute_errors(np.array([1.0, 9.0]), np.array([2, 2], np.float32)) == {"rmse": 5, "mae": 4}
