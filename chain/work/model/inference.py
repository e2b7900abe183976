"""Using a finished model, exactly. A row's result never depends on the rows beside it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.backends import Backend
from chain.work.config.training_config import TrainingConfig
from chain.work.model.backend_choice import choose_backend_for
from chain.work.model.executor import LayerExecutor, check_features, check_rows
from chain.work.model.losses import class_probabilities, score_outputs
from chain.work.model.model import Model
from chain.work.model.scaling import Scaling
from chain.work.numerics.metrics import (
    Metrics,
    compute_accuracy,
    compute_errors,
    compute_macro_f1,
    exact_mean,
)
from chain.work.numerics.rows import Rows
from chain.work.numerics.softmax import guess_classes

# Rows go through in chunks of about this many activations, and at least this many rows where memory allows.
_CHUNK_ACTIVATIONS = 1 << 21
_CHUNK_ROWS = 64


def predict(model: Model, features: NDArray[Any], backend: Backend | None = None) -> NDArray[np.float64]:
    """Class probabilities, [rows, classes], or values in the target's own units, [rows]."""
    check_features(model.config, features)
    outputs = _compute_outputs(model, features, backend)
    if model.config.classes:
        return np.ascontiguousarray(class_probabilities(outputs).T)
    return _restore_units(model.scaling, outputs)


def evaluate(model: Model, rows: Rows, backend: Backend | None = None) -> Metrics:
    """The model's metrics on labelled rows."""
    check_rows(model.config, rows)
    return measure(model.config, model.scaling, _compute_outputs(model, rows.features, backend), rows.targets)


def measure(
    config: TrainingConfig, scaling: Scaling, outputs: NDArray[np.float32], targets: NDArray[Any]
) -> Metrics:
    """The metrics of outputs, [width, rows], that have already been computed."""
    loss = exact_mean(score_outputs(config, scaling, outputs, targets).losses)
    if not config.classes:
        return {**compute_errors(_restore_units(scaling, outputs), targets), "loss": loss}
    guesses = guess_classes(outputs)
    f1 = compute_macro_f1(guesses, targets, config.classes)
    return {"accuracy": compute_accuracy(guesses, targets), "loss": loss, "f1": f1}


def _restore_units(scaling: Scaling, outputs: NDArray[np.float32]) -> NDArray[np.float64]:
    values: NDArray[np.float64] = outputs[0].astype(np.float64) * scaling.target_scale + scaling.target_offset
    return values


@np.errstate(all="ignore")
def _compute_outputs(model: Model, features: NDArray[Any], backend: Backend | None) -> NDArray[np.float32]:
    model.check()
    config = model.config
    if len(features) == 0:
        return np.zeros((config.shapes[-1][0], 0), np.float32)
    executor = LayerExecutor(config, model.scaling, backend or choose_backend_for(config, len(features)))
    executor.weights[...] = executor.backend.saturate(executor.backend.upload(model.flat_weights()))
    statistics = model.statistics()
    rows = _CHUNK_ACTIVATIONS // config.activation_count
    rows = max(rows, min(_CHUNK_ROWS, 8 * rows), 1)
    chunks = (features[start : start + rows] for start in range(0, len(features), rows))
    return np.concatenate([outputs for outputs, _ in executor.infer(chunks, statistics)], axis=1)
