"""What a model scores that ignores its input. A model that does no better has learnt nothing."""

import numpy as np
from numpy.typing import NDArray

from chain.work.config.training_config import TrainingConfig
from chain.work.model.scaling import Scaling
from chain.work.numerics.functions import log
from chain.work.numerics.metrics import (
    Metrics,
    compute_accuracy,
    compute_balanced_accuracy,
    compute_errors,
    compute_macro_f1,
    exact_mean,
)
from chain.work.numerics.rows import Rows


def score_constant_guess(config: TrainingConfig, scaling: Scaling, rows: Rows) -> Metrics:
    """For each metric, the score of the constant that is best on these very rows. An audit gets the same."""
    targets = rows.targets
    if config.loss == "next_token":
        ids, is_scored = rows.features[:, 0, 1:], rows.features[:, 2, 1:] != 0
        return {"loss": _compute_entropy(np.bincount(ids[is_scored]).astype(np.float64))}
    if not config.classes:
        mean, median = exact_mean(targets.astype(np.float64)), np.sort(targets)[len(targets) // 2]
        rmse = compute_errors(np.full(len(targets), mean), targets)["rmse"]
        mae = compute_errors(np.full(len(targets), median), targets)["mae"]
        scaled = rmse / scaling.target_scale
        return {"rmse": rmse, "mae": mae, "loss": scaled * scaled}
    counts = np.bincount(targets, minlength=config.classes)
    guesses = np.full(len(targets), counts.argmax())
    return {
        "accuracy": compute_accuracy(guesses, targets),
        "loss": _compute_entropy(counts * np.array(config.class_weights or 1.0)),
        "f1": compute_macro_f1(guesses, targets, config.classes),
        "balanced_accuracy": compute_balanced_accuracy(guesses, targets, config.classes),
        "auc": 0.5,
    }


def _compute_entropy(amounts: NDArray[np.float64]) -> float:
    """In nats: the cross-entropy of always giving each class its share of the amounts."""
    present = amounts[amounts > 0]
    shares = present / (exact_mean(present) * len(present))
    return abs(exact_mean(shares * log(shares))) * len(present)
