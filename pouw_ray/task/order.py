"""Join a task's settings with its data, into what the client posts and serves."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from chain.codec import decode, encode
from chain.crypto.hashes import hash_of
from chain.task.spec.data import cut_fragments, decode_rows
from chain.task.spec.definition import (
    MAX_BATCH_SIZE,
    PPM,
    DataDeclaration,
    FullAssurance,
    KFold,
    StopRule,
    TaskDefinition,
    check_definition,
)
from chain.work import (
    EXTENDED_ARITHMETIC,
    MAX_BINNED_COLUMNS,
    BatchNorm,
    Constant,
    PilotRun,
    SeveralSteps,
    TrainingConfig,
    choose_tau,
    run_pilot,
)
from pouw_ray.data import Dataset, Layout
from pouw_ray.errors import InputError
from pouw_ray.pretrained.provenance import Provenance
from pouw_ray.task import defaults, forecast
from pouw_ray.task.class_weights import weigh_classes
from pouw_ray.task.progress_lines import ProgressLines
from pouw_ray.task.settings import Settings

# Stands in for `tau: auto` while everything cheap is checked.
_UNCHOSEN_TAU = 1.0


@dataclass(frozen=True)
class DefinedTask:
    """A task with every choice settled: the definition for the chain, and the data cut into fragments."""

    definition: TaskDefinition
    fragments: tuple[bytes, ...] = field(repr=False)
    # The seed that shuffled the rows. With the same rows it gives the same fragments, as a full audit needs.
    shuffle_seed: bytes
    layout: Layout = field(repr=False)
    # How the data was understood, and then what was assumed or cut, a line each.
    notes: tuple[str, ...]
    # Only a graph has these two. The second holds its weights and its attachments, by hash.
    provenance: Provenance | None = field(default=None, repr=False)
    blobs: Mapping[bytes, bytes] = field(default_factory=dict, repr=False)
    # Why it will probably learn nothing, each with the setting to change.
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Circumstances:
    """Where a task is to run, as far as that bears on defining it."""

    # A layer list takes them all unless it is told a number, and a pretrained model as many as suit it.
    available_miners: int = 3
    # Whether the workers run on this machine, and whether they have yet to start.
    checks_memory: bool = False
    starts_network: bool = False
    # Told what is being done, and how many of how many parts are finished. A total of 0 is unknown.
    on_progress: Callable[[str, int, int], object] = field(default_factory=ProgressLines)


class Pace(NamedTuple):
    """How the training is divided up."""

    miners: int
    # The rows of an iteration.
    batch_size: int
    epochs: int
    # Of the optimiser, over all miners.
    steps: int
    step_seconds: float


def define_layer_list(
    settings: Settings, dataset: Dataset, miners: int, seed: int, where: Circumstances
) -> DefinedTask:
    where.on_progress("preparing the data", 0, 0)
    shuffle_seed, pilot_seed = hash_of("shuffle", seed), hash_of("pilot", seed)
    rows, config = dataset.rows, _make_config(settings, dataset)
    config.check()
    config = weigh_classes(settings, config, dataset.layout.labels, rows.targets)
    data, fragments = cut_fragments(rows, shuffle_seed)
    pace = _choose_pace(settings, config, data, miners)
    definition = check_decoded(make_definition(settings, config, data, pace))
    has_tau, report = settings.top.tau != "auto", partial(where.on_progress, "trying out the settings")
    pilot = run_pilot(config, rows, pace.batch_size, pilot_seed, has_tau, report)
    if not has_tau:
        iterations = pace.epochs * math.ceil(len(rows) / pace.batch_size)
        config = replace(config, tau=choose_tau(config, pilot, iterations, miners, pilot_seed))
        definition = check_decoded(replace(definition, config=config))
    batches = settings.top.batches_per_iteration or _choose_batches_per_iteration(settings, definition, pilot)
    if batches > 1:
        config = replace(
            config,
            schedule=SeveralSteps(config.rate_schedule, pace.batch_size),
            arithmetic=EXTENDED_ARITHMETIC,
        )
        definition = check_decoded(replace(definition, config=config, batch_size=batches * pace.batch_size))
    notes, warnings = (dataset.summary, *dataset.notes), forecast.check_layer_list(definition, pilot, has_tau)
    return DefinedTask(definition, fragments, shuffle_seed, dataset.layout, notes, warnings=warnings)


def _choose_batches_per_iteration(settings: Settings, definition: TaskDefinition, pilot: PilotRun) -> int:
    """The default model's settings were chosen for one, and batch norm validates on an iteration's rows."""
    config = definition.config
    has_norms = any(isinstance(layer, BatchNorm) for layer in config.layers)
    if settings.layers is None or has_norms or pilot.has_diverged:
        return 1
    batches = definition.data.rows * (1 - settings.top.test_fraction) / definition.batch_size
    step_operations = definition.batch_size * config.row_operations
    wanted = defaults.choose_batches_per_iteration(
        batches / definition.miners, step_operations, pilot.drift / config.tau
    )
    return min(wanted, MAX_BATCH_SIZE // definition.batch_size)


def finish_fine_tuning(settings: Settings, defined: DefinedTask) -> DefinedTask:
    """Add what a graph shares with a layer list: the class weights and the warnings."""
    definition = defined.definition
    if settings.class_weights is not None:
        targets = np.concatenate([decode_rows(definition, it).targets for it in defined.fragments])
        config = weigh_classes(settings, definition.config, defined.layout.labels, targets)
        definition = check_decoded(replace(definition, config=config))
    warnings = forecast.check_graph_task(definition, has_tau=settings.top.tau != "auto")
    return dataclasses.replace(defined, definition=definition, warnings=warnings)


def _make_config(settings: Settings, dataset: Dataset) -> TrainingConfig:
    shape, rows, classes = dataset.layout.input_shape, len(dataset), len(dataset.layout.labels or ())
    layers, most_bins = settings.layers.layers if settings.layers else (), settings.model.bins
    if most_bins and (len(shape) > 1 or shape[0] > MAX_BINNED_COLUMNS):
        limit = f"{MAX_BINNED_COLUMNS:,}"
        raise InputError(f"{settings.source}: bins is for a table of up to {limit} inputs; remove it")
    bins = defaults.choose_bins(dataset.rows.features, 0 if layers and most_bins is None else most_bins)
    loss = settings.model.loss or defaults.choose_loss(classes, layers)
    outputs = max(classes, 1) if loss == "cross_entropy" else 1
    table = defaults.choose_table_model(rows, classes) if bins else None
    layers = layers or defaults.choose_layers(shape, outputs, rows, table)
    config = TrainingConfig(
        input_shape=shape,
        classes=classes,
        layers=layers,
        loss=loss,
        initializer=settings.model.initializer,
        optimizer=settings.optimizer or defaults.choose_optimizer(shape, rows, table),
        schedule=settings.schedule or (Constant() if settings.optimizer else defaults.SCHEDULE),
        tau=_UNCHOSEN_TAU if settings.top.tau == "auto" else settings.top.tau,
        precision=settings.top.precision,
    )
    return replace(config, layers=(bins, *layers), arithmetic=EXTENDED_ARITHMETIC) if bins else config


def _choose_pace(settings: Settings, config: TrainingConfig, data: DataDeclaration, miners: int) -> Pace:
    top, stop, validation = settings.top, settings.stop, settings.validation
    training_rows = math.ceil(data.rows * (1 - top.test_fraction))
    batch_size = top.batch_size or defaults.choose_batch_size(
        training_rows, validation, miners, bool(config.bins)
    )
    batches = math.ceil(training_rows / batch_size)
    epochs = stop.epochs or defaults.choose_epochs(config, batches)
    iterations = batches * epochs * (validation.folds if isinstance(validation, KFold) else 1)
    return Pace(
        miners, batch_size, epochs, iterations, defaults.estimate_iteration_seconds(config, batch_size)
    )


def make_definition(
    settings: Settings, config: TrainingConfig, data: DataDeclaration, pace: Pace
) -> TaskDefinition:
    top, weighs_classes = settings.top, settings.class_weights is not None
    estimate = min(math.ceil(pace.steps / pace.miners * pace.step_seconds), (1 << 32) - 1)
    return TaskDefinition(
        name=top.name,
        config=config,
        data=data,
        batch_size=pace.batch_size,
        stop=_make_stop_rule(settings, pace.epochs),
        test_fraction_ppm=round(top.test_fraction * PPM),
        validation=settings.validation,
        assignment=top.assignment,
        metrics=tuple(dict.fromkeys(top.metrics or defaults.choose_metrics(config, weighs_classes))),
        miners=pace.miners,
        hardware=top.hardware,
        expected_seconds=estimate if top.expected_seconds is None else top.expected_seconds,
        safeguards=FullAssurance(top.storage) if top.assurance == "full" else top.storage,
    )


def _make_stop_rule(settings: Settings, epochs: int) -> StopRule:
    """Only the default model keeps its best epoch unasked, so that a task with its own means what it did."""
    stop, is_default_model = settings.stop, settings.layers is None and not settings.is_fine_tuning
    rule = StopRule(epochs, stop.patience, stop.target)
    keeps_best = stop.keep == "best" if stop.keep else is_default_model
    return replace(rule, patience="unlimited") if keeps_best and not rule.may_end_early else rule


def check_decoded(definition: TaskDefinition) -> TaskDefinition:
    """The definition as the chain will read it."""
    decoded = decode(TaskDefinition, encode(definition))
    check_definition(decoded)
    return decoded
