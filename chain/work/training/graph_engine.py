"""Training a graph: several optimiser steps in an iteration, a rate for each group, and clipped gradients."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.errors import Reason, require
from chain.work.backends import Backend
from chain.work.config.optimizers import AdamW
from chain.work.config.training_config import TrainingConfig
from chain.work.graph.executor import ReadWeight
from chain.work.layers import GraphModel, WeightGroup
from chain.work.model.executor import check_rows
from chain.work.model.graph_runner import GraphRunner
from chain.work.model.inference import measure_graph
from chain.work.model.model import Model
from chain.work.model.scaling import Scaling
from chain.work.numerics.arrays import Array
from chain.work.numerics.divergence import (
    LOSS_EXPLODED,
    LOSS_LIMIT,
    OVERFLOW,
    RESIDUAL_LIMIT,
    RESIDUAL_RUNAWAY,
    VALUE_LIMIT,
    Diverged,
)
from chain.work.numerics.metrics import Metrics
from chain.work.numerics.rows import Rows
from chain.work.numerics.state import MinerState
from chain.work.training.engine import Engine, IterationPosition


class _GroupSlice(NamedTuple):
    """A stretch of the flat vector whose weights are all of one group."""

    span: slice
    group: WeightGroup


def _list_group_slices(model: GraphModel) -> list[_GroupSlice]:
    graph, slices = model.checked_graph, list[_GroupSlice]()
    for place, span in graph.trained_spans().items():
        group = model.groups[graph.weights[place].group or 0]
        start = slices.pop().span.start if slices and slices[-1].group == group else span.start
        slices.append(_GroupSlice(slice(start, span.stop), group))
    return slices


class GraphEngine(Engine):
    """The engine of a graph. A weight is `first value - its group's rate * tau * tally`.

    The residual and tau are in units of each weight's own rate, so one threshold suits all groups.
    """

    def __init__(
        self,
        config: TrainingConfig,
        model: GraphModel,
        scaling: Scaling,
        seed: bytes,
        backend: Backend | None,
        read_weight: ReadWeight,
    ) -> None:
        super().__init__(config, scaling, seed, backend)
        self._model, self._slices = model, _list_group_slices(model)
        self._runner = GraphRunner(config, model, scaling, self.backend, read_weight)
        self._weights, self._gradient = self._runner.executor.weights, self._runner.executor.gradient
        self._origin = self.backend.copy(self._weights)

    def _train(self, state: MinerState, batch: Rows, step: IterationPosition) -> tuple[bytes, float, float]:
        """Each step starts where the earlier ones will take the weights, though only the last one sends."""
        config, size = self.config, self._model.step_rows
        tally, count = self.backend.tally_entries(state.tally), -(-len(batch) // size)
        loss_sum = hit_sum = 0.0
        for index in range(count):
            rows = batch[index * size : (index + 1) * size]
            self._set_weights(tally, state.residual, 1.0)
            noise_key = hash_of("dropout", self.seed, step.miner, step.iteration, index)
            loss, accuracy = self._runner.backpropagate(rows, noise_key)
            if not loss <= LOSS_LIMIT:
                raise Diverged(LOSS_EXPLODED)
            loss_sum, hit_sum = loss_sum + loss * len(rows), hit_sum + accuracy * len(rows)
            direction = self._find_direction(state)
            within = (step.turn + (index + 0.5) / count) / step.epoch_turns
            multiplier = config.schedule.multiplier(step.epoch, step.epochs, within)
            if index < count - 1:
                state.residual += direction * multiplier
        message_map, peak = self.backend.drain(state.residual, direction, multiplier, config.tau)
        if not peak <= RESIDUAL_LIMIT * config.tau:
            raise Diverged(RESIDUAL_RUNAWAY)
        return message_map, loss_sum / len(batch), hit_sum / len(batch)

    def _find_direction(self, state: MinerState) -> Array:
        """One optimiser step, for a learning rate of 1. It may overwrite the gradient."""
        optimizer, gradient, limit = self.config.optimizer, self._gradient, self._model.max_gradient_norm
        norm = math.sqrt(self.backend.sum_of_squares(gradient))
        if not math.isfinite(norm):
            raise Diverged(OVERFLOW)
        if limit is not None and norm > limit:
            gradient *= limit / norm
        is_decoupled = isinstance(optimizer, AdamW)
        if not is_decoupled:
            self._add_decay(gradient)
        state.steps += 1
        direction = optimizer.direction(self.backend, gradient, state.averages, state.steps)
        if not self.backend.is_finite(state.averages):
            raise Diverged(OVERFLOW)
        if is_decoupled:
            self._add_decay(direction)
        return direction

    def _add_decay(self, values: Array) -> None:
        decay = self.config.optimizer.weight_decay
        for span, group in self._slices:
            if decay and group.decays:
                self.backend.blend(values[span], 1.0, self._weights[span], decay)

    def _set_weights(self, tally: Array, residual: Array, share: float) -> None:
        """The tally's weights, moved on by this share of what the residual has yet to send."""
        for span, group in self._slices:
            rate = self.config.optimizer.learning_rate * group.rate_factor
            self.backend.look_ahead(
                self._origin[span],
                tally[span],
                rate * self.config.tau,
                residual[span],
                rate * share,
                self._weights[span],
            )

    def _set_tally_weights(self, tally: Array) -> None:
        # At a share of zero any finite residual will do. A model's weights must all be finite.
        self._set_weights(tally, self.backend.zeros((self._count,), "float32"), 0.0)
        weights = self._weights
        weights[...] = self.backend.clip(self.backend.where(weights == weights, weights, 0.0), VALUE_LIMIT)

    @np.errstate(all="ignore")
    def validate(self, state: MinerState, batches: Sequence[Rows]) -> Metrics:
        require(batches, Reason.BAD_FRAGMENT, "there are no rows")
        rows = Rows(
            np.concatenate([it.features for it in batches]), np.concatenate([it.targets for it in batches])
        )
        check_rows(self.config, rows)
        self._set_tally_weights(self.backend.tally_entries(state.tally))
        return measure_graph(self.config, self.scaling, self._runner, rows)

    @np.errstate(all="ignore")
    def build_model(self, tally: NDArray[np.int32], training_batches: Sequence[Rows]) -> Model:
        self._check_tally(tally)
        self._set_tally_weights(self.backend.upload(tally.copy()))
        return Model.from_flat_weights(self.config, self.scaling, self.backend.download(self._weights))
