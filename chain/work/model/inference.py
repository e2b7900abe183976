"""Using a finished model, exactly. A row's result never depends on the rows beside it."""

from collections.abc import Collection, Generator
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from chain.work.backends import Backend
from chain.work.config.training_config import TrainingConfig
from chain.work.graph.executor import ReadWeight, read_no_weight, read_values
from chain.work.model.backend_choice import choose_backend_for
from chain.work.model.graph_runner import GraphRunner
from chain.work.model.layer_runner import LayerRunner
from chain.work.model.losses import class_probabilities
from chain.work.model.model import Model
from chain.work.model.row_checks import check_features, check_rows
from chain.work.model.runner import ModelRunner
from chain.work.model.scaling import Scaling
from chain.work.numerics.metrics import MetricName, Metrics
from chain.work.numerics.rows import Rows, measure_lengths

T = TypeVar("T")


@np.errstate(all="ignore")
def predict(
    model: Model,
    features: NDArray[Any],
    backend: Backend | None = None,
    read_weight: ReadWeight = read_no_weight,
) -> NDArray[np.float64]:
    """Probabilities of the classes or of the next token, [rows, choices], or predicted values, [rows]."""
    config = model.config
    check_features(config, features)
    outputs = _load(model, len(features), backend, read_weight).compute_outputs([features])
    if config.classes or config.loss == "next_token":
        return np.ascontiguousarray(class_probabilities(outputs).T)
    return model.scaling.restore_units(outputs[0])


def evaluate(
    model: Model,
    rows: Rows,
    backend: Backend | None = None,
    read_weight: ReadWeight = read_no_weight,
    wanted: Collection[MetricName] = (),
) -> Metrics:
    """The model's metrics on labelled rows. The costly ones come only if they are `wanted`."""
    return finish(evaluate_in_pieces(model, rows, backend, read_weight, wanted))


def evaluate_in_pieces(
    model: Model, rows: Rows, backend: Backend | None, read_weight: ReadWeight, wanted: Collection[MetricName]
) -> Generator[None, None, Metrics]:
    """`evaluate` for a role, which must answer others meanwhile. It pauses between a graph's batches."""
    check_rows(model.config, rows)
    runner, graph_model = _load(model, len(rows), backend, read_weight), model.config.graph_model
    if model.config.has_tokens:
        # Only rows of one length run together. No metric depends on the order.
        rows = rows[np.argsort(measure_lengths(rows.features), kind="stable")]
    size, pieces = graph_model.checked_graph.input.max_rows if graph_model else len(rows), []
    for start in range(0, len(rows), size):
        if start:
            yield
        with np.errstate(all="ignore"):
            pieces.append(runner.observe([rows[start : start + size]]))
    with np.errstate(all="ignore"):
        return runner.summarise(np.concatenate(pieces, axis=-1), rows.targets, wanted)


def finish(work: Generator[None, None, T]) -> T:
    """Run work that comes in pieces to its end."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return cast(T, end.value)


def make_base_model(config: TrainingConfig, scaling: Scaling, read_weight: ReadWeight) -> Model:
    """A graph's model as it is before training."""
    weights = config.graph_model.checked_graph.weights if config.graph_model else ()
    first = [read_values(weight, read_weight).ravel() for weight in weights if weight.is_trained]
    return Model.assemble(config, scaling, np.concatenate(first), {})


def _load(model: Model, rows: int, backend: Backend | None, read_weight: ReadWeight) -> ModelRunner:
    model.check()
    config, backend = model.config, backend or choose_backend_for(model.config, rows)
    runner = (
        GraphRunner(config, config.graph_model, model.scaling, backend, read_weight)
        if config.graph_model
        else LayerRunner(config, model.scaling, backend)
    )
    runner.load(model)
    return runner
