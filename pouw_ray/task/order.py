"""Join a task's settings with its data, into what the client posts and serves."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from chain.codec import decode, encode
from chain.crypto.hashes import hash_of
from chain.task.spec.data import cut_fragments
from chain.task.spec.definition import (
    PPM,
    DataDeclaration,
    FullAssurance,
    KFold,
    StopRule,
    TaskDefinition,
    check_definition,
)
from chain.work import Constant, TrainingConfig
from pouw_ray.data import Dataset, Layout
from pouw_ray.pretrained.provenance import Provenance
from pouw_ray.task import defaults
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


@dataclass(frozen=True)
class Circumstances:
    """Where a task is to run, as far as that bears on defining it."""

    # A layer list takes them all unless it is told a number, and a pretrained model as many as suit it.
    available_miners: int = 3
    # Whether the workers run on this machine, and whether they have yet to start.
    checks_memory: bool = False
    starts_network: bool = False
    # Told what is being done, and how many of how many parts are finished. A total of 0 is unknown.
    on_progress: Callable[[str, int, int], object] = lambda activity, done, total: None


class Pace(NamedTuple):
    """How the training is divided up."""

    miners: int
    # The rows of an iteration.
    batch_size: int
    epochs: int
    # Of the optimiser, over all miners.
    steps: int
    step_seconds: float


def define_layer_list(settings: Settings, dataset: Dataset, miners: int, seed: int) -> DefinedTask:
    shuffle_seed = hash_of("shuffle", seed)
    rows, config = dataset.rows, _make_config(settings, dataset)
    config.check()
    data, fragments = cut_fragments(rows, shuffle_seed)
    definition = check_decoded(
        make_definition(settings, config, data, _choose_pace(settings, config, data, miners))
    )
    if settings.top.tau == "auto":
        definition = check_decoded(_with_chosen_tau(definition, dataset, seed))
    return DefinedTask(definition, fragments, shuffle_seed, dataset.layout, (dataset.summary, *dataset.notes))


def _make_config(settings: Settings, dataset: Dataset) -> TrainingConfig:
    layout = dataset.layout
    classes = len(layout.labels or ())
    layers = settings.layers.layers if settings.layers else ()
    loss = settings.model.loss or defaults.choose_loss(classes, layers)
    outputs = max(classes, 1) if loss == "cross_entropy" else 1
    return TrainingConfig(
        input_shape=layout.input_shape,
        classes=classes,
        layers=layers or defaults.choose_layers(layout.input_shape, outputs, len(dataset)),
        loss=loss,
        initializer=settings.model.initializer,
        optimizer=settings.optimizer or defaults.choose_optimizer(layout.input_shape, len(dataset)),
        schedule=settings.schedule or (Constant() if settings.optimizer else defaults.SCHEDULE),
        tau=_UNCHOSEN_TAU if settings.top.tau == "auto" else settings.top.tau,
        precision=settings.top.precision,
    )


def _choose_pace(settings: Settings, config: TrainingConfig, data: DataDeclaration, miners: int) -> Pace:
    top, stop, validation = settings.top, settings.stop, settings.validation
    training_rows = math.ceil(data.rows * (1 - top.test_fraction))
    batch_size = top.batch_size or defaults.choose_batch_size(training_rows, validation, miners)
    batches = math.ceil(training_rows / batch_size)
    epochs = stop.epochs or defaults.choose_epochs(batches)
    iterations = batches * epochs * (validation.folds if isinstance(validation, KFold) else 1)
    return Pace(
        miners, batch_size, epochs, iterations, defaults.estimate_iteration_seconds(config, batch_size)
    )


def make_definition(
    settings: Settings, config: TrainingConfig, data: DataDeclaration, pace: Pace
) -> TaskDefinition:
    top, stop = settings.top, settings.stop
    estimate = min(math.ceil(pace.steps / pace.miners * pace.step_seconds), (1 << 32) - 1)
    return TaskDefinition(
        name=top.name,
        config=config,
        data=data,
        batch_size=pace.batch_size,
        stop=StopRule(pace.epochs, stop.patience, stop.target),
        test_fraction_ppm=round(top.test_fraction * PPM),
        validation=settings.validation,
        assignment=top.assignment,
        metrics=tuple(dict.fromkeys(top.metrics or defaults.choose_metrics(config))),
        miners=pace.miners,
        hardware=top.hardware,
        expected_seconds=estimate if top.expected_seconds is None else top.expected_seconds,
        safeguards=FullAssurance(top.storage) if top.assurance == "full" else top.storage,
    )


def _with_chosen_tau(definition: TaskDefinition, dataset: Dataset, seed: int) -> TaskDefinition:
    # The pilot loads torch, which a task that is refused should not wait for.
    from chain.work import choose_tau

    config, epochs, pilot_seed = definition.config, definition.stop.epochs, hash_of("pilot", seed)
    tau = choose_tau(config, dataset.rows, definition.batch_size, epochs, definition.miners, pilot_seed)
    return replace(definition, config=replace(config, tau=float(tau)))


def check_decoded(definition: TaskDefinition) -> TaskDefinition:
    """The definition as the chain will read it."""
    decoded = decode(TaskDefinition, encode(definition))
    check_definition(decoded)
    return decoded
