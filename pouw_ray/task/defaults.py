"""What a task leaves out is chosen here, from the size and kind of its data."""

import math

from chain.task.spec.definition import PPM, Holdout, KFold
from chain.work import Adam, Cosine, Dense, Flatten, Layer, LossName, MetricName, Relu, TrainingConfig

# It goes with the default optimiser. A task that names its own optimiser gets no schedule unasked.
SCHEDULE = Cosine()

_SMALL_ROWS, _LARGE_ROWS = 10_000, 200_000
_FEW_FEATURES = 128
_FEWEST_BATCHES = 10
_BATCHES_PER_MINER = 3
_ITERATIONS_WANTED = 2_000
_FEWEST_EPOCHS, _MOST_EPOCHS = 10, 60
# Rough costs on one CPU core.
_ITERATION_SECONDS = 0.003
_SECONDS_PER_VALUE = 2e-10


def choose_layers(input_shape: tuple[int, ...], outputs: int, rows: int) -> tuple[Layer, ...]:
    """A perceptron: one hidden layer for small data, which a deeper one would only memorise, else two."""
    layers: list[Layer] = [Flatten()] if len(input_shape) > 1 else []
    for units in (64,) if rows < _SMALL_ROWS else (128, 64):
        layers += [Dense(units), Relu()]
    return (*layers, Dense(outputs))


def choose_optimizer(input_shape: tuple[int, ...], rows: int) -> Adam:
    """Adam, with a learning rate that is higher for small data, which gives few iterations.

    Momentum makes the miners' updates staler, so it is lowered where steps are long or batches are large.
    """
    if rows < _SMALL_ROWS and math.prod(input_shape) <= _FEW_FEATURES:
        return Adam(learning_rate=0.006, beta1=0.5, weight_decay=0.001)
    return Adam(learning_rate=0.003) if rows < _LARGE_ROWS else Adam(learning_rate=0.001, beta1=0.5)


def choose_loss(classes: int, layers: tuple[Layer, ...]) -> LossName:
    if classes == 0:
        return "mean_squared_error"
    return "binary_cross_entropy" if classes == 2 and layers[-1:] == (Dense(1),) else "cross_entropy"


def choose_metrics(config: TrainingConfig) -> tuple[MetricName, ...]:
    if config.loss == "next_token":
        return ("loss",)
    return ("accuracy", "loss") if config.classes else ("rmse", "mae")


def choose_batch_size(training_rows: int, validation: Holdout | KFold, miners: int) -> int:
    """The default batch size.

    Validation takes whole batches and every miner needs some, so small data gets small batches.
    """
    held_share = validation.fraction_ppm / PPM if isinstance(validation, Holdout) else 1 / validation.folds
    batches = max(_FEWEST_BATCHES, _BATCHES_PER_MINER * miners / (1 - held_share))
    if isinstance(validation, KFold):
        batches = max(batches, 2 * validation.folds)
    largest = 32 if training_rows < _SMALL_ROWS else 128 if training_rows < _LARGE_ROWS else 512
    return min(max(int(training_rows / batches), 1), largest)


def choose_epochs(batches: int) -> int:
    return min(max(math.ceil(_ITERATIONS_WANTED / batches), _FEWEST_EPOCHS), _MOST_EPOCHS)


def estimate_iteration_seconds(config: TrainingConfig, batch_size: int) -> float:
    values = batch_size * (config.parameter_count + 100 * config.activation_count)
    return _ITERATION_SECONDS + _SECONDS_PER_VALUE * values
