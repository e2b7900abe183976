import math

import numpy as np
import pytest
from sklearn import metrics as peer

from chain.work import Rows, Scaling, evaluate, predict, score_constant_guess
from chain.work.layers import Dense
from chain.work.numerics.metrics import (
    compute_balanced_accuracy,
    compute_errors,
    compute_macro_auc,
    compute_macro_f1,
    exact_mean,
)
from tests.chain.work.examples import BINARY, REGRESSION, make_config, make_rows, train_model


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


@pytest.mark.parametrize("config", [make_config(), make_config(Dense(1), **BINARY)])
def test_auc_and_balanced_accuracy_are_scikit_learns(config):
    model, rows = train_model(config, 2), make_rows(config)
    rows = Rows(rows.features, np.where(np.arange(len(rows)) % 3, rows.targets, 0))
    found, chances = evaluate(model, rows, wanted=["auc", "balanced_accuracy"]), predict(model, rows.features)
    scores = chances if config.classes > 2 else chances[:, 1]
    assert found["auc"] == pytest.approx(peer.roc_auc_score(rows.targets, scores, multi_class="ovr"))
    assert found["balanced_accuracy"] == pytest.approx(
        peer.balanced_accuracy_score(rows.targets, chances.argmax(1))
    )


def test_a_tie_counts_half_and_an_absent_class_not_at_all():
    scores, targets = np.array([[2.0, 1, 1, 0], [0, 1, 1, 2], [9, 9, 9, 9]]), np.array([0, 0, 1, 1])
    assert compute_macro_auc(scores, targets) == 3.5 / 4
    assert compute_macro_auc(scores, targets * 0) == 0.5
    assert compute_balanced_accuracy(np.array([0, 2, 1, 1]), targets, 3) == 0.75


def test_the_constant_guess_is_the_commonest_class_the_mean_or_the_median():
    features = np.zeros((4, 12), np.float32)
    found = score_constant_guess(make_config(), Scaling(b"", b""), Rows(features, np.array([2, 2, 2, 0])))
    entropy = -0.75 * math.log(0.75) - 0.25 * math.log(0.25)
    assert found == pytest.approx(
        {"accuracy": 0.75, "loss": entropy, "f1": 3 / 7, "balanced_accuracy": 0.5, "auc": 0.5}
    )
    rows = Rows(features, np.array([1, 1, 1, 5], np.float32))
    found = score_constant_guess(make_config(**REGRESSION), Scaling(b"", b"", 0.0, 2.0), rows)
    assert found == pytest.approx({"rmse": math.sqrt(3), "mae": 1, "loss": 0.75})


def test_a_language_models_constant_guess_goes_by_the_tokens_that_are_scored():
    features = np.array([[[9, 1, 2, 7], [1, 1, 1, 1], [1, 1, 1, 0]]], np.int32)
    config, rows = make_config(classes=0, loss="next_token"), Rows(features, np.zeros(1, np.float32))
    assert score_constant_guess(config, Scaling(b"", b""), rows) == pytest.approx({"loss": math.log(2)})
