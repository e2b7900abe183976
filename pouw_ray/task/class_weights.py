"""From a task's `class_weights` to the weighted loss that goes on the chain."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from chain.work import EXTENDED_ARITHMETIC, MAX_CLASS_WEIGHT, TrainingConfig, WeightedLoss
from pouw_ray.errors import InputError
from pouw_ray.task.section import choose
from pouw_ray.task.settings import Settings

# The spellings that YAML may have turned into each boolean.
_BOOLEANS = {"True": ("true", "yes", "on"), "False": ("false", "no", "off")}


def weigh_classes(
    settings: Settings, config: TrainingConfig, labels: Sequence[str] | None, targets: NDArray[Any]
) -> TrainingConfig:
    wanted, heading, loss = settings.class_weights, f"{settings.source}: class_weights", config.loss_name
    if wanted is None:
        return config
    if not labels or not (loss == "cross_entropy" or loss == "binary_cross_entropy"):
        raise InputError(f"{heading} needs a target with classes; remove it")
    counts = np.bincount(targets, minlength=len(labels))
    weights = _order_weights(wanted, labels, heading) if isinstance(wanted, Mapping) else 1 / counts.clip(1)
    # The mean row then weighs 1, so the weights change neither the length of a step nor the right tau.
    weights = np.clip(weights * len(targets) / (weights @ counts), 1 / MAX_CLASS_WEIGHT, MAX_CLASS_WEIGHT)
    weighted = WeightedLoss(loss, tuple(float(f"{weight:.6g}") for weight in weights))
    arithmetic = config.arithmetic if config.graph_model else EXTENDED_ARITHMETIC
    return replace(config, loss=weighted, arithmetic=arithmetic)


def _order_weights(by_name: Mapping[str, float], labels: Sequence[str], heading: str) -> NDArray[np.float64]:
    """A class that is not named weighs 1."""
    numbers, weights = {label: number for number, label in enumerate(labels)}, np.ones(len(labels))
    for name, weight in by_name.items():
        alike = [name] if name in numbers else [label for label in labels if _is_spelling(name, label)]
        weights[numbers[alike[0] if len(alike) == 1 else choose(name, labels, "class", heading)]] = weight
    return weights


def _is_spelling(name: str, label: str) -> bool:
    with suppress(ValueError):
        return float(name) == float(label)
    return label.casefold() in _BOOLEANS.get(name, (name.casefold(),))
