"""The losses. A model's outputs are few, so even a GPU's come to the host for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.backends.reference import FEATURE_LIMIT
from chain.work.config.training_config import TrainingConfig
from chain.work.model.scaling import Scaling
from chain.work.numerics.arrays import HOST
from chain.work.numerics.metrics import exact_mean
from chain.work.numerics.softmax import class_logits, cross_entropy, softmax_parts


@dataclass(frozen=True, eq=False)
class BatchScore:
    """The loss of each row of a batch, and the gradient that starts the backward pass."""

    # [rows]
    losses: NDArray[np.float64]
    # The gradient of the mean loss, shaped like the outputs: [width, rows].
    gradient: NDArray[np.float32]


def score_outputs(
    config: TrainingConfig, scaling: Scaling, outputs: NDArray[np.float32], targets: NDArray[Any]
) -> BatchScore:
    if config.class_weights:
        return _weigh(*cross_entropy(HOST, outputs, targets), np.array(config.class_weights)[targets])
    if config.classes:
        return BatchScore(*cross_entropy(HOST, outputs, targets))
    scaled = (targets.astype(np.float64) - scaling.target_offset) / scaling.target_scale
    errors = outputs - HOST.clip(scaled, FEATURE_LIMIT)
    return BatchScore(errors[0] * errors[0], (errors * 2.0 / len(targets)).astype(np.float32))


def _weigh(
    losses: NDArray[np.float64], gradient: NDArray[np.float32], weights: NDArray[np.float64]
) -> BatchScore:
    """The loss is a weighted mean, so that one heavy row cannot pass for divergence.

    The gradient is not divided by the batch's weight. That would undo much of the weight of a rare class,
    which most batches lack.
    """
    return BatchScore(losses * (weights / exact_mean(weights)), (gradient * weights).astype(np.float32))


def class_probabilities(outputs: NDArray[np.float32]) -> NDArray[np.float64]:
    _, exponentials, totals = softmax_parts(HOST, outputs)
    return exponentials / totals


def rank_classes(outputs: NDArray[np.float32]) -> NDArray[np.float64]:
    """Scores [classes, rows] in the order of the probabilities. Two classes need no rounded exponential."""
    logits = class_logits(outputs).astype(np.float64)
    return logits - logits[::-1] if len(logits) == 2 else class_probabilities(outputs)
