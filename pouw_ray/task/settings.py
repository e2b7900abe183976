"""The keys of a task, checked as far as they can be without its data. None leaves a choice to the data."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from chain.codec import U32
from chain.task.spec.definition import (
    MAX_BATCH_SIZE,
    MAX_EPOCHS,
    PPM,
    BatchAssignment,
    Hardware,
    Holdout,
    KFold,
)
from chain.work import (
    OPTIMIZERS,
    SCHEDULES,
    Initializer,
    LossName,
    MetricName,
    Optimizer,
    Precision,
    RateSchedule,
)
from pouw_ray.task.layers import LayerList, parse_layers
from pouw_ray.task.section import Section, build_typed

Share = Annotated[float, Meta(ge=1 / PPM, le=1 - 1 / PPM)]
Epochs = Annotated[int, Meta(ge=1, le=MAX_EPOCHS)]
_SECTIONS = ("model", "optimizer", "schedule", "stop", "validation")
# By this key, editors find the schema of a JSON file.
SCHEMA_KEY = "$schema"


class TopKeys(Struct, frozen=True):
    """The plain keys at the top level of a task file. docs/tasks.md explains each."""

    name: Annotated[str, Meta(max_length=100)] = "task"
    tau: Annotated[float, Meta(ge=1e-12, le=1e12)] | Literal["auto"] = "auto"
    precision: Precision = "standard"
    batch_size: Annotated[int, Meta(ge=1, le=MAX_BATCH_SIZE)] | None = None
    test_fraction: Share = 0.2
    assignment: BatchAssignment = "interleaved"
    metrics: Annotated[tuple[MetricName, ...], Meta(min_length=1)] | None = None
    hardware: Hardware = "any"
    expected_seconds: U32 | None = None
    storage: Literal["replicas", "reed_solomon"] = "replicas"
    # In coins.
    fee: Annotated[float, Meta(gt=0, le=1e9)] | None = None


class ModelKeys(Struct, frozen=True):
    """The keys under `model` in a task file."""

    layers: Annotated[tuple[Any, ...], Meta(min_length=1)] | None = None
    loss: LossName | None = None
    initializer: Initializer = "xavier"


class StopKeys(Struct, frozen=True):
    """The keys under `stop` in a task file."""

    epochs: Epochs | None = None
    patience: Epochs | None = None
    target: Annotated[float, Meta(gt=-1e30, lt=1e30)] | None = None


class HoldoutKeys(Struct, frozen=True):
    """The keys under `validation` for the type `holdout`."""

    fraction: Share = 0.1

    def as_record(self) -> Holdout:
        return Holdout(round(self.fraction * PPM))


class KFoldKeys(Struct, frozen=True):
    """The keys under `validation` for the type `k_fold`."""

    folds: Annotated[int, Meta(ge=2, le=20)] = 5

    def as_record(self) -> KFold:
        return KFold(self.folds)


VALIDATIONS: dict[str, type[HoldoutKeys | KFoldKeys]] = {"holdout": HoldoutKeys, "k_fold": KFoldKeys}


@dataclass(frozen=True)
class Settings:
    """All that a task file says, parsed and checked, before any defaults are chosen from the data."""

    # What messages call the task: its file, if it has one.
    source: str
    top: TopKeys
    model: ModelKeys
    layers: LayerList | None
    optimizer: Optimizer | None
    schedule: RateSchedule | None
    stop: StopKeys
    validation: Holdout | KFold


def parse_settings(document: object, source: str) -> Settings:
    section = Section(document, source)
    top = section.build(TopKeys, [*_SECTIONS, SCHEMA_KEY])
    given = {key: value for key, value in section.values.items() if value is not None}
    model = Section(given.get("model"), f"{source}: model").build(ModelKeys)
    optimizer, schedule = given.get("optimizer"), given.get("schedule")
    validation = build_typed(given.get("validation", "holdout"), VALIDATIONS, f"{source}: validation")
    return Settings(
        source=source,
        top=top,
        model=model,
        layers=None if model.layers is None else parse_layers(model.layers, source),
        optimizer=None if optimizer is None else build_typed(optimizer, OPTIMIZERS, f"{source}: optimizer"),
        schedule=None if schedule is None else build_typed(schedule, SCHEDULES, f"{source}: schedule"),
        stop=Section(given.get("stop"), f"{source}: stop").build(StopKeys),
        validation=validation.as_record(),
    )
