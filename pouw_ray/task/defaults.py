"""What a task leaves out is chosen here, from the size and kind of its data."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chain.task.spec.definition import PPM, Holdout, KFold
from chain.work import (
    Adam,
    Cosine,
    Dense,
    Dropout,
    Flatten,
    Layer,
    LossName,
    MetricName,
    QuantileBins,
    Relu,
    TrainingConfig,
)

# It goes with the default optimiser. A task that names its own optimiser gets no schedule unasked.
SCHEDULE = Cosine()

_TINY_ROWS, _SMALL_ROWS, _LARGE_ROWS = 1_000, 10_000, 200_000
_FEWEST_BINS, _MOST_BINS, _ROWS_PER_BIN, _BINS_IN_ALL = 8, 64, 50, 1_024
_MOST_BINNED_INPUTS = 2_048
_FEW_FEATURES = 128
_FEWEST_BATCHES = 10
_BATCHES_PER_MINER = 3
_ITERATIONS_WANTED = 2_000
_FEWEST_EPOCHS, _MOST_EPOCHS = 10, 60
_MOST_BATCHES_PER_ITERATION = 8
# Each miner's. With fewer, its updates would be stale for too much of an epoch.
_FEWEST_ITERATIONS_PER_EPOCH = 16
# Beyond this an iteration dwarfs its message.
_ITERATION_OPERATIONS = 150_000_000
# In one iteration, for the fastest weights at the start of training. They slow down soon.
_MOST_VOTES_DUE = 2
# Rough costs on one CPU core.
_ITERATION_SECONDS = 0.003
_SECONDS_PER_VALUE = 2e-10


class TableModel(NamedTuple):
    """The perceptron that follows quantile bins, and how it is trained."""

    hidden: tuple[int, ...]
    dropout: float
    learning_rate: float
    weight_decay: float
    beta1: float = 0.5


def choose_table_model(rows: int, classes: int) -> TableModel:
    if rows < _TINY_ROWS and classes:
        return TableModel((64,), 0.2, 0.003, 0.001)
    if rows < _TINY_ROWS:
        # Dropout and momentum would keep so short a training from fitting a smooth target closely.
        return TableModel((64,), 0.0, 0.003, 0.0001, beta1=0.0)
    if rows < _SMALL_ROWS:
        return TableModel((128, 64), 0.2, 0.001, 0.0)
    if rows < _LARGE_ROWS:
        # A target of two classes says the least about each row, and is the soonest memorised.
        units, dropout = (256, 0.5) if classes == 2 else (384, 0.25)
        return TableModel((units,), dropout, 0.003, 0.0001)
    return TableModel((256, 128), 0.1, 0.001, 0.0)


def choose_bins(features: NDArray[Any], most: int | None) -> QuantileBins | None:
    """The encoding for a table, with at most so many bins for a column. None where it would add nothing.

    Only the counts are chosen here, since they fix the model's size. The workers fit the edges.
    """
    if most == 0 or features.ndim != 2 or (most is None and features.shape[1] > _MOST_BINNED_INPUTS):
        return None
    gaps = [max(len(np.unique(column[np.isfinite(column)])) - 1, 1) for column in features.T]
    if most is not None:
        return QuantileBins(tuple(min(count, most) for count in gaps))
    # Many numeric columns are pixels or an embedding, in which no one threshold means much.
    if not 0 < (numeric := sum(count > 1 for count in gaps)) <= _FEW_FEATURES:
        return None
    usual = min(max(len(features) // _ROWS_PER_BIN, _FEWEST_BINS), _MOST_BINS, _BINS_IN_ALL // numeric)
    # Where a column has few values, such as tariffs, each may mean something of its own.
    return QuantileBins(tuple(count if count <= 2 * usual else usual for count in gaps))


def choose_layers(
    shape: tuple[int, ...], outputs: int, rows: int, table: TableModel | None
) -> tuple[Layer, ...]:
    """A perceptron. Without bins, small data gets one hidden layer, since two would only memorise it."""
    layers: list[Layer] = [Flatten()] if len(shape) > 1 else []
    for units in table.hidden if table else (64,) if rows < _SMALL_ROWS else (128, 64):
        layers += [Dense(units), Relu(), *([Dropout(table.dropout)] if table and table.dropout else [])]
    return (*layers, Dense(outputs))


def choose_optimizer(input_shape: tuple[int, ...], rows: int, table: TableModel | None) -> Adam:
    """Adam, with a learning rate that is higher for small data, which gives few iterations.

    Momentum makes the miners' updates staler, so it is lowered where steps are long or batches are large.
    """
    if table:
        return Adam(learning_rate=table.learning_rate, beta1=table.beta1, weight_decay=table.weight_decay)
    if rows < _SMALL_ROWS and math.prod(input_shape) <= _FEW_FEATURES:
        return Adam(learning_rate=0.006, beta1=0.5, weight_decay=0.001)
    return Adam(learning_rate=0.003) if rows < _LARGE_ROWS else Adam(learning_rate=0.001, beta1=0.5)


def choose_loss(classes: int, layers: tuple[Layer, ...]) -> LossName:
    if classes == 0:
        return "mean_squared_error"
    return "binary_cross_entropy" if classes == 2 and layers[-1:] == (Dense(1),) else "cross_entropy"


def choose_metrics(config: TrainingConfig, weighs_classes: bool) -> tuple[MetricName, ...]:
    if config.loss == "next_token":
        return ("loss",)
    if weighs_classes:
        # The first metric picks the best model, and plain accuracy would pick one that undoes the weights.
        return ("balanced_accuracy", "accuracy", "auc", "loss")
    return ("accuracy", "loss") if config.classes else ("rmse", "mae")


def choose_batch_size(
    training_rows: int, validation: Holdout | KFold, miners: int, has_bins: bool = False
) -> int:
    """The default batch size.

    Validation takes whole batches and every miner needs some, so small data gets small batches.
    """
    held_share = validation.fraction_ppm / PPM if isinstance(validation, Holdout) else 1 / validation.folds
    batches = max(_FEWEST_BATCHES, _BATCHES_PER_MINER * miners / (1 - held_share))
    if isinstance(validation, KFold):
        batches = max(batches, 2 * validation.folds)
    middle = 256 if has_bins else 128
    largest = 32 if training_rows < _SMALL_ROWS else middle if training_rows < _LARGE_ROWS else 512
    return min(max(int(training_rows / batches), 1), largest)


def choose_batches_per_iteration(
    batches_per_miner: float, step_operations: int, votes_per_step: float
) -> int:
    """A small model's message costs more than its step, so it takes several steps for each.

    A message moves a weight by one vote at most. With too many steps the fastest weights would fall behind.
    """
    most = min(
        batches_per_miner / _FEWEST_ITERATIONS_PER_EPOCH,
        _ITERATION_OPERATIONS / step_operations,
        _MOST_VOTES_DUE / max(votes_per_step, 1e-9),
    )
    return max(min(int(most), _MOST_BATCHES_PER_ITERATION), 1)


def choose_epochs(config: TrainingConfig, batches: int) -> int:
    # Bins must learn even a straight line piece by piece.
    most = 2 * _MOST_EPOCHS if config.bins and not config.classes else _MOST_EPOCHS
    return min(max(math.ceil(_ITERATIONS_WANTED / batches), _FEWEST_EPOCHS), most)


def estimate_iteration_seconds(config: TrainingConfig, batch_size: int) -> float:
    values = batch_size * (config.parameter_count + 100 * config.activation_count)
    return _ITERATION_SECONDS + _SECONDS_PER_VALUE * values
