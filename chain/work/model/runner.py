"""What training and prediction ask of a model, whether it is a layer list or a graph."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.config.training_config import TrainingConfig
from chain.work.graph.executor import Executor
from chain.work.layers.regularizers import ChannelStatistics
from chain.work.model.losses import rank_classes, score_outputs
from chain.work.model.model import Model
from chain.work.model.scaling import Scaling
from chain.work.numerics.arrays import Array, ArrayPrimitives
from chain.work.numerics.divergence import OVERFLOW, VALUE_LIMIT, Diverged
from chain.work.numerics.metrics import (
    MetricName,
    Metrics,
    compute_accuracy,
    compute_balanced_accuracy,
    compute_errors,
    compute_macro_auc,
    compute_macro_f1,
    exact_mean,
)
from chain.work.numerics.rows import Rows
from chain.work.numerics.softmax import guess_classes


class ModelRunner(ABC):
    """One task's model on an executor: it feeds in raw rows, and scores what comes out.

    Callers write `executor.weights` or call `load`, and read `executor.gradient` after a backward pass.
    """

    def __init__(self, config: TrainingConfig, scaling: Scaling, executor: Executor) -> None:
        self.config, self.scaling, self.executor, self.backend = config, scaling, executor, executor.backend
        # A finished layer list's batch norms, by layer. Without them, each batch's own statistics count.
        self._statistics: Mapping[int, ChannelStatistics] = {}

    def load(self, model: Model) -> None:
        self.executor.weights[...] = self.backend.saturate(self.backend.upload(model.flat_weights()))
        self._statistics = model.statistics()

    @abstractmethod
    def compute_outputs(self, batches: Sequence[NDArray[Any]]) -> NDArray[np.float32]:
        """[width, rows] for batches of features: logits, or a regression's standardised values."""

    def measure(self, batches: Sequence[Rows], wanted: Collection[MetricName]) -> Metrics:
        targets = np.concatenate([batch.targets for batch in batches])
        return self.summarise(self.observe(batches), targets, wanted)

    def observe(self, batches: Sequence[Rows]) -> NDArray[Any]:
        """The costly half of `measure`. What it gives for several sets of rows joins along the last axis."""
        return self.compute_outputs([batch.features for batch in batches])

    def summarise(
        self, outputs: NDArray[Any], targets: NDArray[Any], wanted: Collection[MetricName]
    ) -> Metrics:
        """The cheap metrics that suit the task, and any others of those `wanted`."""
        config = self.config
        loss = exact_mean(score_outputs(config, self.scaling, outputs, targets).losses)
        if not config.classes:
            return {**compute_errors(self.scaling.restore_units(outputs[0]), targets), "loss": loss}
        guesses = guess_classes(outputs)
        f1 = compute_macro_f1(guesses, targets, config.classes)
        metrics: Metrics = {"accuracy": compute_accuracy(guesses, targets), "loss": loss, "f1": f1}
        if "balanced_accuracy" in wanted:
            metrics["balanced_accuracy"] = compute_balanced_accuracy(guesses, targets, config.classes)
        if "auc" in wanted:
            metrics["auc"] = compute_macro_auc(rank_classes(outputs), targets)
        return metrics

    def collect_statistics(self, batches: Sequence[Rows]) -> dict[int, ChannelStatistics]:
        """What a finished model keeps of its training rows, beside its weights."""
        return {}


def require_bounded(arrays: ArrayPrimitives, outputs: Array) -> None:
    """In training, an output out of range ends the iteration."""
    if not arrays.peak(outputs) <= VALUE_LIMIT:
        raise Diverged(OVERFLOW)
