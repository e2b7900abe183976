"""The keys of a task, checked as far as they can be without its data. None leaves a choice to the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from msgspec import Meta, Struct

from chain.codec import U32
from chain.task.spec.definition import (
    MAX_BATCH_SIZE,
    MAX_EPOCHS,
    PPM,
    Assurance,
    BatchAssignment,
    Hardware,
    Holdout,
    KFold,
)
from chain.work import (
    MAX_BINS,
    OPTIMIZERS,
    SCHEDULES,
    AdamW,
    Initializer,
    LossName,
    MetricName,
    Optimizer,
    Precision,
    RateSchedule,
    WarmupLinear,
)
from pouw_ray.errors import InputError
from pouw_ray.task.layers import LayerList, parse_layers
from pouw_ray.task.section import Section, build_typed, convert

if TYPE_CHECKING:
    import torch

Share = Annotated[float, Meta(ge=1 / PPM, le=1 - 1 / PPM)]
Epochs = Annotated[int, Meta(ge=1, le=MAX_EPOCHS)]
Weight = Annotated[float, Meta(ge=1e-3, le=1e6)]
Rank = Annotated[int, Meta(ge=0, le=1024)]
ALL_OPTIMIZERS: dict[str, type[Optimizer]] = {**OPTIMIZERS, "adamw": AdamW}
ALL_SCHEDULES: dict[str, type[RateSchedule]] = {**SCHEDULES, "warmup_linear": WarmupLinear}
_DATA_KEYS = (
    *("target", "labels", "text", "kind", "ignore", "categorical", "dates", "missing"),
    *("encoding", "delimiter", "decimal", "header", "sheet"),
)
_SECTIONS = ("model", "optimizer", "schedule", "stop", "validation", "class_weights")
# By this key, editors find the schema of a JSON file.
SCHEMA_KEY = "$schema"


class TopKeys(Struct, frozen=True):
    """The plain keys at the top level of a task file. docs/tasks.md explains each."""

    name: Annotated[str, Meta(max_length=100)] = "task"
    tau: Annotated[float, Meta(ge=1e-12, le=1e12)] | Literal["auto"] = "auto"
    precision: Precision = "standard"
    batch_size: Annotated[int, Meta(ge=1, le=MAX_BATCH_SIZE)] | None = None
    batches_per_iteration: Annotated[int, Meta(ge=1, le=1024)] | None = None
    # 0 for no clipping.
    max_gradient_norm: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    test_fraction: Share = 0.2
    assignment: BatchAssignment = "interleaved"
    metrics: Annotated[tuple[MetricName, ...], Meta(min_length=1)] | None = None
    hardware: Hardware = "any"
    expected_seconds: U32 | None = None
    storage: Literal["replicas", "reed_solomon"] = "replicas"
    assurance: Assurance = "sampled"
    # In coins.
    fee: Annotated[float, Meta(gt=0, le=1e9)] | None = None


class ModelKeys(Struct, frozen=True):
    """The keys under `model` in a task file."""

    layers: Annotated[tuple[Any, ...], Meta(min_length=1)] | None = None
    # The most quantile bins for a column of a table. 0 for none.
    bins: Annotated[int, Meta(ge=0, le=MAX_BINS)] | None = None
    loss: LossName | None = None
    initializer: Initializer = "xavier"
    pretrained: Annotated[str, Meta(min_length=1, max_length=4096)] | None = None
    revision: Annotated[str, Meta(min_length=1, max_length=255)] | None = None
    max_length: Annotated[int, Meta(ge=2, le=1 << 15)] | None = None
    head_learning_rate: Annotated[float, Meta(ge=1e-12, le=1e12)] | None = None


class LoraKeys(Struct, frozen=True):
    """The keys under `model.lora`. A number in their place is the rank, and 0 trains the model in full."""

    rank: Rank | None = None
    alpha: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    targets: Annotated[tuple[str, ...], Meta(min_length=1)] | None = None


class StopKeys(Struct, frozen=True):
    """The keys under `stop` in a task file."""

    epochs: Epochs | None = None
    patience: Epochs | None = None
    target: Annotated[float, Meta(gt=-1e30, lt=1e30)] | None = None
    keep: Literal["best", "last"] | None = None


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
    # The weights by label, or the word that asks for them to follow from the counts.
    class_weights: Mapping[str, float] | Literal["balanced"] | None
    lora: LoraKeys | None
    # A user's own model, with its weights.
    module: "torch.nn.Module | None"
    has_name: bool
    has_learning_rate: bool

    @property
    def is_fine_tuning(self) -> bool:
        return self.module is not None or self.model.pretrained is not None

    def check_keys_suit_model(self) -> None:
        """Not a part of parsing, since a flag may yet name the model."""
        model = self.model
        if self.is_fine_tuning and model.bins:
            raise InputError(f"{self.source}: a pretrained model takes its inputs as they are; remove bins")
        only_published = {"revision": model.revision, "max_length": model.max_length}
        only_graphs = {
            "lora": self.lora,
            "head_learning_rate": model.head_learning_rate,
            "max_gradient_norm": self.top.max_gradient_norm,
            "adamw": self.optimizer if isinstance(self.optimizer, AdamW) else None,
            "warmup_linear": self.schedule if isinstance(self.schedule, WarmupLinear) else None,
        }
        unsuited = ({} if model.pretrained else only_published) | ({} if self.is_fine_tuning else only_graphs)
        for key, value in unsuited.items():
            if value is not None:
                raise InputError(
                    f"{self.source}: {key} is for a pretrained model; name one with --model, or remove it"
                )


def parse_settings(document: object, source: str, module: "torch.nn.Module | None" = None) -> Settings:
    section = Section(document, source)
    for key in _DATA_KEYS:
        if key in section.values:
            raise InputError(
                f"{source}: {key} is about the data; remove it, and give --{key}, or {key}= to Dataset.read"
            )
    top = section.build(TopKeys, [*_SECTIONS, SCHEMA_KEY])
    given = {key: value for key, value in section.values.items() if value is not None}
    model_section = Section(given.get("model"), f"{source}: model")
    model = model_section.build(ModelKeys, ["lora"])
    if sum(each is not None for each in (model.layers, model.pretrained, module)) > 1:
        raise InputError(f"{source}: a pretrained model has its own layers; remove layers from model")
    optimizer, schedule = given.get("optimizer"), given.get("schedule")
    validation = build_typed(given.get("validation", "holdout"), VALIDATIONS, f"{source}: validation")
    return Settings(
        source=source,
        top=top,
        model=model,
        layers=None if model.layers is None else parse_layers(model.layers, source),
        optimizer=None
        if optimizer is None
        else build_typed(optimizer, ALL_OPTIMIZERS, f"{source}: optimizer"),
        schedule=None if schedule is None else build_typed(schedule, ALL_SCHEDULES, f"{source}: schedule"),
        stop=_parse_stop(given.get("stop"), f"{source}: stop"),
        validation=validation.as_record(),
        class_weights=_parse_class_weights(given.get("class_weights"), f"{source}: class_weights"),
        lora=_parse_lora(model_section.values.get("lora"), f"{source}: model: lora"),
        module=module,
        has_name="name" in given,
        has_learning_rate=isinstance(optimizer, Mapping) and optimizer.get("learning_rate") is not None,
    )


def _parse_stop(value: object, heading: str) -> StopKeys:
    stop = Section(value, heading).build(StopKeys)
    if stop.keep == "last" and (stop.patience is not None or stop.target is not None):
        raise InputError(
            f"{heading}: patience and target deliver the best epoch; remove them, or remove keep"
        )
    return stop


def _parse_class_weights(value: object, heading: str) -> Mapping[str, float] | Literal["balanced"] | None:
    if isinstance(value, Mapping):
        # YAML makes numbers and booleans of labels that are not quoted.
        return {str(label): convert(it, Weight, f"{heading}: {label!s:.40}") for label, it in value.items()}
    if value is None:
        return None
    if isinstance(value, str) and value == "balanced":
        return "balanced"
    raise InputError(f"{heading}: give balanced, or weights by class, as in {{fraud: 20}}")


def _parse_lora(value: object, heading: str) -> LoraKeys | None:
    if isinstance(value, Mapping):
        return Section(value, heading).build(LoraKeys)
    return None if value is None else LoraKeys(convert(value, Rank, heading))
