"""What a client asks for: the content of PAY_FOR_TASK."""

import math
from typing import Annotated, Literal

from msgspec import Meta

from chain.codec import U32, Hash, Record
from chain.errors import Reason, require
from chain.work import MAX_PARAMETERS, MetricName, TrainingConfig, metric_names

# Fractions are whole parts per million, so that every node rounds them alike.
PPM = 1_000_000
MIN_FRAGMENTS = 10
MAX_FRAGMENTS = 128
MAX_MINERS = 1024
MAX_BATCH_SIZE = 65_536
MAX_BATCH_ACTIVATIONS = 1 << 28
# For a graph. One core takes roughly 10 minutes for the first, and 3 hours for the second.
MAX_ITERATION_OPERATIONS = 1 << 46
MAX_SCORING_OPERATIONS = 1 << 50
# The fixed cost of a layer list's optimiser step, as a number of weights.
_STEP_WEIGHTS = 1 << 18
MAX_BATCHES = 1 << 20
MAX_EPOCHS = (1 << 32) - 1

FractionPpm = Annotated[int, Meta(gt=0, lt=PPM)]
Hardware = Literal["any", "cpu", "gpu"]
BatchAssignment = Literal["interleaved", "consistent_hashing"]
# Whether each supervisor keeps all of the training data, or one shard of it.
Storage = Literal["replicas", "reed_solomon"]
# Whether auditors replay a sample of the iterations, or all of them.
Assurance = Literal["sampled", "full"]


class StopRule(Record, frozen=True):
    """When training ends: after `epochs`, or earlier by the task's first metric on validation data."""

    epochs: Annotated[int, Meta(ge=1, le=MAX_EPOCHS)]
    # Stop after this many epochs without an improvement, and deliver the best. With "unlimited", every epoch
    # is trained, and the best is still delivered.
    patience: Annotated[int, Meta(ge=1, le=MAX_EPOCHS)] | Literal["unlimited"] | None = None
    # Stop once the metric is at least this good.
    target: float | None = None

    @property
    def may_end_early(self) -> bool:
        return isinstance(self.patience, int) or self.target is not None


class Holdout(Record, frozen=True, tag="holdout"):
    """Validation on the last part of the training batches, which is not trained on."""

    fraction_ppm: FractionPpm


class KFold(Record, frozen=True, tag="k_fold"):
    """K-fold cross-validation.

    There is one run from scratch for each fold, and then a last one on all the folds, which is delivered.
    """

    folds: Annotated[int, Meta(ge=2, le=20)]


class DataDeclaration(Record, frozen=True):
    """What the chain knows of a client's data: its size, and the hash of each fragment.

    The hashes commit the client to its rows before the split is drawn, without revealing them.
    """

    rows: U32
    # The type of one feature.
    element: Literal["uint8", "float32", "int32"]
    # The rows in each fragment. The last may have fewer.
    fragment_rows: Annotated[int, Meta(ge=1, lt=1 << 32)]
    fragment_hashes: Annotated[tuple[Hash, ...], Meta(max_length=MAX_FRAGMENTS)]


class FullAssurance(Record, frozen=True, tag="full_assurance"):
    """The safeguards of a task whose every iteration is replayed."""

    storage: Storage


class TaskDefinition(Record, frozen=True):
    """A client's order: the model, the data, and how to train and judge it (the paper's "Tasks")."""

    name: Annotated[str, Meta(max_length=100)]
    config: TrainingConfig
    data: DataDeclaration
    batch_size: Annotated[int, Meta(ge=1, le=MAX_BATCH_SIZE)]
    stop: StopRule
    test_fraction_ppm: FractionPpm
    validation: Holdout | KFold
    # How batches are shared out among the miners.
    assignment: BatchAssignment
    # The first metric picks the best model.
    metrics: Annotated[tuple[MetricName, ...], Meta(min_length=1, max_length=8)]
    # How many miners the client asks for.
    miners: Annotated[int, Meta(ge=2, le=MAX_MINERS)]
    # A preference, which is matched against the tickets' own in the draw.
    hardware: Hardware
    # The client's estimate of the training time. A longer task may have more miners.
    expected_seconds: U32
    # Read `storage` and `assurance` instead. They share a field because a stored record cannot gain one.
    safeguards: Storage | FullAssurance = "replicas"

    @property
    def storage(self) -> Storage:
        return self.safeguards.storage if isinstance(self.safeguards, FullAssurance) else self.safeguards

    @property
    def assurance(self) -> Assurance:
        return "full" if isinstance(self.safeguards, FullAssurance) else "sampled"

    @property
    def test_fragments(self) -> int:
        count = len(self.data.fragment_hashes)
        return min(max((count * self.test_fraction_ppm + PPM // 2) // PPM, 1), count - 1)

    @property
    def validation_ppm(self) -> int:
        """The share of the training rows that a run validates on, before it is rounded to whole batches."""
        validation = self.validation
        return PPM // validation.folds if isinstance(validation, KFold) else validation.fraction_ppm

    @property
    def row_bytes(self) -> int:
        """The size of an encoded row: its features, and 4 bytes for its target."""
        element_bytes = 1 if self.data.element == "uint8" else 4
        size = element_bytes
        for extent in self.config.input_shape:
            size *= extent
        return size + 4


def check_definition(definition: TaskDefinition) -> None:
    """Refuse a task that could not run, whichever way the chain splits its data."""
    definition.config.check()
    _check_element(definition)
    _check_fragments(definition.data)
    _check_batches(definition)
    _check_operations(definition)
    known = metric_names(definition.config)
    for name in definition.metrics:
        detail = f"the metric {name} does not suit this task; use {', '.join(known)}"
        require(name in known, Reason.BAD_DEFINITION, detail)
    target = definition.stop.target
    require(target is None or abs(target) < 1e30, Reason.BAD_DEFINITION, "the stop target must be a number")


def count_iteration_operations(definition: TaskDefinition) -> int:
    """For a batch of the longest rows. It is 0 for a layer list, whose work is not counted."""
    model = definition.config.graph_model
    if model is None:
        return 0
    steps, rest = divmod(definition.batch_size, model.step_rows)
    last_step = model.costs.operations(rest, model.max_length) if rest else 0
    return steps * model.costs.operations(model.step_rows, model.max_length) + last_step


def count_scoring_operations(definition: TaskDefinition) -> tuple[int, int]:
    """For one model on the validation rows and on the test rows, at the most. Both are 0 for a layer list."""
    model, data = definition.config.graph_model, definition.data
    if model is None:
        return 0, 0
    size = model.checked_graph.input.max_rows
    # However small the fractions, validation takes whole batches and the test whole fragments.
    held_rows = data.rows * definition.validation_ppm // PPM + definition.batch_size
    test_rows = data.rows * definition.test_fraction_ppm // PPM + data.fragment_rows
    batch_operations = model.costs.inference_operations(size, model.max_length)
    return (held_rows // size + 1) * batch_operations, (test_rows // size + 1) * batch_operations


def _check_operations(definition: TaskDefinition) -> None:
    """Time limits grow with these counts, and stakes stay locked for as long as those limits."""
    is_short = count_iteration_operations(definition) <= MAX_ITERATION_OPERATIONS
    require(is_short, Reason.BAD_DEFINITION, "an iteration would take too long; lower batch_size")
    is_short = max(count_scoring_operations(definition)) <= MAX_SCORING_OPERATIONS
    detail = "scoring a model would take too long; lower test_fraction or the validation's fraction"
    require(is_short, Reason.BAD_DEFINITION, detail)


def _check_element(definition: TaskDefinition) -> None:
    model = definition.config.graph_model
    types = (model.checked_graph.input.dtype,) if model else ("uint8", "float32")
    detail = f"the model takes {' or '.join(types)} features, and the data has {definition.data.element}"
    require(definition.data.element in types, Reason.BAD_DEFINITION, detail)


def _check_fragments(data: DataDeclaration) -> None:
    count = len(data.fragment_hashes)
    require(count >= MIN_FRAGMENTS, Reason.BAD_DEFINITION, f"a task needs at least {MIN_FRAGMENTS} rows")
    expected = -(-data.rows // data.fragment_rows)
    require(count == expected, Reason.BAD_DEFINITION, "the fragments do not cover the rows")


def _check_batches(definition: TaskDefinition) -> None:
    # A graph has had its memory checked already, and holds only one step's activations at a time.
    config = definition.config
    row_values = math.prod(config.input_shape) if config.graph_model else config.activation_count
    fits = definition.batch_size * row_values <= MAX_BATCH_ACTIVATIONS
    require(fits, Reason.BAD_DEFINITION, "one batch of this model takes too much memory; lower batch_size")
    # A layer list's time limits do not grow with its work, as a graph's do.
    steps = 1 if config.graph_model else config.count_steps(definition.batch_size)
    detail = "an iteration would take too long; lower batches_per_iteration"
    require(
        steps == 1 or steps * (config.parameter_count + _STEP_WEIGHTS) <= MAX_PARAMETERS,
        Reason.BAD_DEFINITION,
        detail,
    )
    is_few = definition.data.rows <= MAX_BATCHES * definition.batch_size
    require(is_few, Reason.BAD_DEFINITION, f"the data makes over {MAX_BATCHES} batches; raise batch_size")
    fewest_rows = definition.data.rows - definition.test_fragments * definition.data.fragment_rows
    batches = -(-fewest_rows // definition.batch_size)
    trained = batches - max(len(held) for held in held_out_batches(definition.validation, batches))
    folds = definition.validation.folds if isinstance(definition.validation, KFold) else 2
    require(
        trained >= definition.miners and batches >= folds,
        Reason.BAD_DEFINITION,
        f"{fewest_rows} training rows make {batches} batches of {definition.batch_size}, too few for "
        f"{definition.miners} miners and validation; lower batch_size or use fewer miners",
    )


def held_out_batches(validation: Holdout | KFold, batches: int) -> list[range]:
    """For each run of a task, the batches that it validates on instead of training on."""
    if isinstance(validation, Holdout):
        held = max((batches * validation.fraction_ppm + PPM // 2) // PPM, 1)
        return [range(batches - held, batches)]
    edges = [batches * fold // validation.folds for fold in range(validation.folds + 1)]
    return [*map(range, edges, edges[1:]), range(0)]
