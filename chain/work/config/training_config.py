"""Everything about a task that decides what one iteration computes."""

import math
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from chain.codec import U16, Record
from chain.errors import Invalid, Reason, require
from chain.work.config.optimizers import OPTIMIZERS, Optimizer
from chain.work.config.schedules import SCHEDULES, RateSchedule, SeveralSteps
from chain.work.graph.sizes import LENGTH
from chain.work.layers import LAYERS, GraphModel, Layer, QuantileBins
from chain.work.layers.base import Shape, describe_shape
from chain.work.numerics.metrics import LATER_METRICS, MetricName

# The versions of the arithmetic. A layer list computes by the first, and a graph by the second.
ARITHMETIC_VERSION = 1
GRAPH_ARITHMETIC = 2
# The first, with quantile bins, class weights and several steps in an iteration added.
EXTENDED_ARITHMETIC = 3
# The newest graph format that each arithmetic of graphs admits. A released entry never changes.
GRAPH_VERSIONS = {2: 1}
MAX_LAYERS = 128
MAX_CLASSES = 1 << 16
MAX_PARAMETERS = 1 << 26
MAX_ACTIVATIONS = 1 << 24
MAX_TAU = 1e12
MAX_CLASS_WEIGHT = 1e6

Extent = Annotated[int, Meta(ge=1, le=1 << 20)]
LossName = Literal["cross_entropy", "binary_cross_entropy", "mean_squared_error"]
Initializer = Literal["xavier", "he"]
Precision = Literal["standard", "high"]
ClassWeight = Annotated[float, Meta(ge=1 / MAX_CLASS_WEIGHT, le=MAX_CLASS_WEIGHT)]


class WeightedLoss(Record, frozen=True, tag="weighted"):
    """A cross-entropy in which each row counts as much as the weight of its class."""

    name: Literal["cross_entropy", "binary_cross_entropy"]
    class_weights: Annotated[tuple[ClassWeight, ...], Meta(min_length=2, max_length=MAX_CLASSES)]


class TrainingConfig(Record, frozen=True):
    """A model's architecture and how it is trained: the part of a task that the engine needs."""

    # The shape of one row: (features,) or (channels, height, width).
    input_shape: Annotated[tuple[Extent, ...], Meta(min_length=1, max_length=3)]
    # How many classes the target has. 0 means regression on one target.
    classes: Annotated[int, Meta(ge=0, le=MAX_CLASSES)]
    layers: Annotated[tuple[Layer, ...], Meta(min_length=1, max_length=MAX_LAYERS)]
    loss: Literal[LossName, "next_token"] | WeightedLoss
    initializer: Initializer
    optimizer: Optimizer
    schedule: RateSchedule | SeveralSteps
    # The paper's threshold: a weight enters a message map when its residual is beyond this.
    tau: Annotated[float, Meta(ge=1e-12, le=MAX_TAU)]
    # Whether products quantize their operands to 8 bits (standard) or 16 (high).
    precision: Precision
    # The version of the rules of arithmetic. Another version would give other bits.
    arithmetic: U16 = ARITHMETIC_VERSION

    @property
    def graph_model(self) -> GraphModel | None:
        """None for a layer list."""
        return self.layers[0] if isinstance(self.layers[0], GraphModel) else None

    @property
    def bins(self) -> QuantileBins | None:
        return self.layers[0] if isinstance(self.layers[0], QuantileBins) else None

    @property
    def rate_schedule(self) -> RateSchedule:
        return self.schedule.rate if isinstance(self.schedule, SeveralSteps) else self.schedule

    @property
    def step_rows(self) -> int | None:
        """The rows of one optimiser step, or None if an iteration's batch is all one step."""
        if model := self.graph_model:
            return model.step_rows
        return self.schedule.step_rows if isinstance(self.schedule, SeveralSteps) else None

    def count_steps(self, rows: int) -> int:
        """The optimiser steps in an iteration of so many rows."""
        return -(-rows // (self.step_rows or rows))

    @property
    def loss_name(self) -> Literal[LossName, "next_token"]:
        return self.loss.name if isinstance(self.loss, WeightedLoss) else self.loss

    @property
    def class_weights(self) -> tuple[float, ...]:
        """Empty if all rows count alike."""
        return self.loss.class_weights if isinstance(self.loss, WeightedLoss) else ()

    @property
    def has_tokens(self) -> bool:
        """Whether a row is a padded sequence: [ids, attention mask, ...] by position."""
        return self.graph_model is not None and self.graph_model.max_length > 0

    @property
    def weight_hashes(self) -> list[bytes]:
        """The weights that a node needs to compute this task. A layer list makes its own from a seed."""
        weights = self.graph_model.checked_graph.weights if self.graph_model else ()
        return list(dict.fromkeys(weight.hash for weight in weights))

    @property
    def shapes(self) -> list[Shape]:
        """The shape of one row as it enters each layer, and then as it leaves the last."""
        shapes = [tuple(self.input_shape)]
        for position, layer in enumerate(self.layers, 1):
            try:
                shapes.append(layer.output_shape(shapes[-1]))
            except Invalid as error:
                raise Invalid(error.reason, f"layer {position} ({layer.kind()}) {error.detail}") from None
        return shapes

    @property
    def parameter_count(self) -> int:
        layers = zip(self.layers, self.shapes, strict=False)
        return sum(math.prod(each.shape) for layer, shape in layers for each in layer.parameters(shape))

    @property
    def activation_count(self) -> int:
        """Values that an iteration holds for each row of its batch."""
        shapes = self.shapes
        scratch = sum(layer.scratch_size(shape) for layer, shape in zip(self.layers, shapes, strict=False))
        return scratch + sum(map(math.prod, shapes))

    @property
    def row_operations(self) -> int:
        """A rough cost of one row's forward pass. It guides choices of speed, never of results."""
        if model := self.graph_model:
            return model.costs.inference_operations(1, model.max_length)
        return self.parameter_count + 32 * self.activation_count

    def check(self) -> None:
        _require(
            self.arithmetic in (ARITHMETIC_VERSION, *GRAPH_VERSIONS, EXTENDED_ARITHMETIC),
            f"the task uses arithmetic version {self.arithmetic}, and this release computes versions "
            f"{ARITHMETIC_VERSION} to {EXTENDED_ARITHMETIC}",
        )
        _check_fields(self)
        if self.arithmetic in GRAPH_VERSIONS:
            _check_graph_config(self)
            return
        # The first arithmetic must not grow, or chains that refused these as malformed would now accept them.
        is_grown = (
            self.bins is not None or bool(self.class_weights) or isinstance(self.schedule, SeveralSteps)
        )
        _require(
            self.arithmetic == EXTENDED_ARITHMETIC or not is_grown,
            "bins, class weights and several steps need the extended arithmetic",
        )
        later_layers = self.layers[1:]
        _require(not any(isinstance(it, QuantileBins) for it in later_layers), "bins must be the first layer")
        is_listed = all(layer.kind() in LAYERS for layer in (later_layers if self.bins else self.layers))
        is_known = (
            type(self.optimizer) in OPTIMIZERS.values() and type(self.rate_schedule) in SCHEDULES.values()
        )
        _require(is_listed and is_known, "graphs, AdamW and warm-up need the arithmetic of graphs")
        _require(
            len(self.input_shape) != 2,
            f"rows of {describe_shape(self.input_shape)} are neither flat nor channels x height x width",
        )
        _check_loss(self)
        _check_output(self)
        _check_size(self)


def metric_names(config: TrainingConfig) -> tuple[MetricName, ...]:
    if config.loss == "next_token":
        return ("loss",)
    return ("accuracy", "loss", "f1", *LATER_METRICS) if config.classes else ("rmse", "mae", "loss")


def _require(condition: bool, detail: str) -> None:
    require(condition, Reason.BAD_TRAINING_CONFIG, detail)


def _check_fields(config: TrainingConfig) -> None:
    """Check every field's bounds. Decoding does that, but a config may also have been built in Python."""
    for position, layer in enumerate(config.layers, 1):
        _check_bounds(f"layer {position} ({layer.kind()})", layer)
    _check_bounds("the optimizer", config.optimizer)
    _check_bounds("the schedule", config.rate_schedule)
    _check_bounds("the schedule", config.schedule)
    if isinstance(config.loss, WeightedLoss):
        _check_bounds("the loss", config.loss)
    _check_bounds("the task", config)


def _check_bounds(what: str, record: Record) -> None:
    try:
        msgspec.convert(msgspec.to_builtins(record), type(record))
    except msgspec.ValidationError as error:
        problem, _, path = str(error).partition(" - at `$[")
        is_tagged = record.__struct_config__.tag is not None
        name = record.__struct_fields__[int(path.partition("]")[0]) - is_tagged]
        value = getattr(record, name)
        shown = name if isinstance(value, tuple) else f"{name} {value!r}"
        advice = problem[0].lower() + problem[1:].replace("`", "")
        raise Invalid(Reason.BAD_TRAINING_CONFIG, f"{what} has unusable {shown}: {advice}") from None


def _check_loss(config: TrainingConfig) -> None:
    _require(config.classes != 1, "the target has only one class, so there is nothing to learn")
    if config.classes == 0:
        suitable, target = ["mean_squared_error"], "a numeric target"
    else:
        suitable = ["cross_entropy", "binary_cross_entropy"] if config.classes == 2 else ["cross_entropy"]
        target = f"a target with {config.classes} classes"
    name = config.loss_name
    _require(name in suitable, f"the loss {name} does not suit {target}; use {suitable[0]}")
    _require(len(config.class_weights) in (0, config.classes), "each class needs one weight")


def _check_output(config: TrainingConfig) -> None:
    width = config.classes if config.loss_name == "cross_entropy" else 1
    shape = config.shapes[-1]
    purpose = f"{config.loss_name} over {config.classes} classes" if config.classes else config.loss_name
    ending = f"dense: {{units: {width}}}" if len(shape) == 1 else f"flatten and dense: {{units: {width}}}"
    _require(
        shape == (width,),
        f"layer {len(config.layers)} ({config.layers[-1].kind()}) gives {describe_shape(shape)} values, but "
        f"{purpose} needs {width}; end the model with {ending}",
    )


def _check_size(config: TrainingConfig) -> None:
    parameters, activations = config.parameter_count, config.activation_count
    _require(parameters > 0, "the model has no weights to train; add a dense layer")
    _require(
        parameters <= MAX_PARAMETERS,
        f"the model has {parameters:,} parameters, and the limit is {MAX_PARAMETERS:,}; use smaller layers",
    )
    _require(
        activations <= MAX_ACTIVATIONS,
        f"the model holds {activations:,} activations for each row, and the limit is {MAX_ACTIVATIONS:,}; "
        "use fewer filters, a larger stride or smaller images",
    )


def _check_graph_config(config: TrainingConfig) -> None:
    model = config.graph_model
    if model is None or len(config.layers) > 1:
        raise Invalid(Reason.BAD_TRAINING_CONFIG, "the arithmetic of graphs needs a graph as the only layer")
    graph, output, count = model.checked_graph, config.shapes[-1], config.parameter_count
    _require(
        graph.version <= GRAPH_VERSIONS[config.arithmetic],
        f"arithmetic {config.arithmetic} has no graphs of version {graph.version}",
    )
    _require(config.schedule is config.rate_schedule, "a graph states the rows of a step itself")
    _require(count > 0, "the model has no weights to train")
    _require(
        count <= MAX_PARAMETERS,
        f"the model trains {count:,} weights, and the limit is {MAX_PARAMETERS:,}; use adapters",
    )
    _require(all((each.group or 0) < len(model.groups) for each in graph.weights), "a weight has no group")
    _require(model.step_rows <= graph.input.max_rows, f"the graph takes {graph.input.max_rows} rows at most")
    if config.has_tokens:
        is_tokens = graph.input.dtype == "int32" and graph.input.shape in ((2,), (3,))
        _require(is_tokens, "a sequence must be int32, with 2 or 3 channels")
    if config.loss == "next_token":
        fits = graph.input.shape == (3,) and model.costs.output_shape[1:] == (LENGTH, output[-1])
        _require(config.has_tokens and fits, "next_token needs 3 channels of tokens, and logits for each")
        _require(not config.classes, "next_token has no classes")
        return
    _check_loss(config)
    width = config.classes if config.loss_name == "cross_entropy" else 1
    _require(
        model.costs.output_shape[1:] == (width,),
        f"the model gives {describe_shape(output) or 1} values for each row, "
        f"but {config.loss_name} needs {width}",
    )
