"""Using a finished model, exactly. A row's result never depends on the rows beside it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.backends import Backend
from chain.work.config.training_config import TrainingConfig
from chain.work.graph.executor import ReadWeight, read_values
from chain.work.layers import GraphModel
from chain.work.model.backend_choice import choose_backend_for
from chain.work.model.executor import LayerExecutor, check_features, check_rows
from chain.work.model.graph_runner import GraphRunner, read_no_weight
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


def predict(
    model: Model,
    features: NDArray[Any],
    backend: Backend | None = None,
    read_weight: ReadWeight = read_no_weight,
) -> NDArray[np.float64]:
    """Probabilities of the classes or of the next token, [rows, choices], or predicted values, [rows]."""
    config = model.config
    check_features(config, features)
    if config.graph_model:
        outputs = _open_runner(
            model, config.graph_model, len(features), backend, read_weight
        ).compute_outputs(features)
    else:
        outputs = _compute_outputs(model, features, backend)
    if config.classes or config.loss == "next_token":
        return np.ascontiguousarray(class_probabilities(outputs).T)
    return _restore_units(model.scaling, outputs)


def evaluate(
    model: Model, rows: Rows, backend: Backend | None = None, read_weight: ReadWeight = read_no_weight
) -> Metrics:
    """The model's metrics on labelled rows."""
    config = model.config
    check_rows(config, rows)
    if config.graph_model:
        runner = _open_runner(model, config.graph_model, len(rows), backend, read_weight)
        return measure_graph(config, model.scaling, runner, rows)
    return measure(config, model.scaling, _compute_outputs(model, rows.features, backend), rows.targets)


def make_base_model(config: TrainingConfig, scaling: Scaling, read_weight: ReadWeight) -> Model:
    """A graph's model as it is before training."""
    weights = config.graph_model.checked_graph.weights if config.graph_model else ()
    first = [read_values(weight, read_weight).ravel() for weight in weights if weight.is_trained]
    return Model.from_flat_weights(config, scaling, np.concatenate(first))


def _open_runner(
    model: Model, graph_model: GraphModel, rows: int, backend: Backend | None, read_weight: ReadWeight
) -> GraphRunner:
    model.check()
    backend = backend or choose_backend_for(model.config, rows)
    runner = GraphRunner(model.config, graph_model, model.scaling, backend, read_weight)
    runner.executor.weights[...] = backend.upload(model.flat_weights())
    return runner


@np.errstate(all="ignore")
def measure_graph(config: TrainingConfig, scaling: Scaling, runner: GraphRunner, rows: Rows) -> Metrics:
    if config.loss == "next_token":
        return {"loss": runner.compute_token_loss(rows.features)}
    return measure(config, scaling, runner.compute_outputs(rows.features), rows.targets)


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
