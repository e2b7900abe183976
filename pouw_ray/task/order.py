"""Join a task's settings with its data, into what the client posts and serves."""

import math
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from chain.codec import U63, decode, encode
from chain.crypto.hashes import hash_of
from chain.errors import Invalid
from chain.task.spec.data import cut_fragments
from chain.task.spec.definition import (
    MAX_MINERS,
    PPM,
    DataDeclaration,
    KFold,
    StopRule,
    TaskDefinition,
    check_definition,
)
from chain.work import Constant, TrainingConfig
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.task import defaults
from pouw_ray.task.section import convert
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


def make_order(settings: Settings, dataset: Dataset, miners: int, seed: int) -> DefinedTask:
    miners = convert(miners, Annotated[int, Meta(ge=2, le=MAX_MINERS)], "the number of miners")
    seed = convert(seed, U63, "the seed")
    shuffle_seed = hash_of("shuffle", seed)
    try:
        config = _make_config(settings, dataset)
        config.check()
        data, fragments = cut_fragments(dataset.rows, shuffle_seed)
        definition = _checked(_make_definition(settings, config, data, miners))
        if settings.top.tau == "auto":
            definition = _checked(_with_chosen_tau(definition, dataset, seed))
    except Invalid as error:
        problem = error.detail or str(error)
        problem = settings.layers.in_users_terms(problem) if settings.layers else problem
        raise InputError(f"{settings.source}: {problem}") from None
    return DefinedTask(definition, fragments, shuffle_seed)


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


def _make_definition(
    settings: Settings, config: TrainingConfig, data: DataDeclaration, miners: int
) -> TaskDefinition:
    top, stop, validation = settings.top, settings.stop, settings.validation
    training_rows = math.ceil(data.rows * (1 - top.test_fraction))
    batch_size = top.batch_size or defaults.choose_batch_size(training_rows, validation, miners)
    batches = math.ceil(training_rows / batch_size)
    epochs = stop.epochs or defaults.choose_epochs(batches)
    iterations = batches * epochs * (validation.folds if isinstance(validation, KFold) else 1)
    estimate = defaults.estimate_seconds(config, batch_size, iterations / miners)
    return TaskDefinition(
        name=top.name,
        config=config,
        data=data,
        batch_size=batch_size,
        stop=StopRule(epochs, stop.patience, stop.target),
        test_fraction_ppm=round(top.test_fraction * PPM),
        validation=validation,
        assignment=top.assignment,
        metrics=tuple(dict.fromkeys(top.metrics or defaults.choose_metrics(config.classes))),
        miners=miners,
        hardware=top.hardware,
        expected_seconds=estimate if top.expected_seconds is None else top.expected_seconds,
        storage=top.storage,
    )


def _with_chosen_tau(definition: TaskDefinition, dataset: Dataset, seed: int) -> TaskDefinition:
    # The pilot loads torch, which a task that is refused should not wait for.
    from chain.work import choose_tau

    config, epochs, pilot_seed = definition.config, definition.stop.epochs, hash_of("pilot", seed)
    tau = choose_tau(config, dataset.rows, definition.batch_size, epochs, definition.miners, pilot_seed)
    return replace(definition, config=replace(config, tau=float(tau)))


def _checked(definition: TaskDefinition) -> TaskDefinition:
    """The definition as the chain will read it."""
    decoded = decode(TaskDefinition, encode(definition))
    check_definition(decoded)
    return decoded
