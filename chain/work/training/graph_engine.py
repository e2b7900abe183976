"""Training a graph: several optimiser steps in an iteration, a rate for each group, and clipped gradients."""

import math

from chain.crypto.hashes import hash_of
from chain.work.layers import GraphModel
from chain.work.model.graph_runner import GraphRunner
from chain.work.numerics.divergence import OVERFLOW, Diverged
from chain.work.numerics.rows import Rows
from chain.work.numerics.state import MinerState
from chain.work.training.engine import Engine, GroupSlice, IterationPosition, check_loss


class GraphEngine(Engine):
    """The engine of a graph. Its first weights are those that the graph names."""

    _runner: GraphRunner

    def __init__(self, runner: GraphRunner, seed: bytes) -> None:
        super().__init__(
            runner, seed, runner.backend.copy(runner.executor.weights), _list_groups(runner.model)
        )

    def _train(
        self, state: MinerState, batch: Rows, step: IterationPosition
    ) -> tuple[bytes, float, float, float]:
        """Each step starts where the earlier ones will take the weights, though only the last one sends."""
        config, size = self.config, self._runner.model.step_rows
        tally, count = self.backend.tally_entries(state.tally), -(-len(batch) // size)
        loss_sum = hit_sum = 0.0
        for index in range(count):
            rows = batch[index * size : (index + 1) * size]
            self._look_ahead(tally, state.residual)
            noise_key = hash_of("dropout", self.seed, step.miner, step.iteration, index)
            loss, accuracy = self._runner.backpropagate(rows, noise_key)
            check_loss(loss)
            loss_sum, hit_sum = loss_sum + loss * len(rows), hit_sum + accuracy * len(rows)
            self._clip_gradient()
            direction = self._find_direction(state)
            within = (step.turn + (index + 0.5) / count) / step.epoch_turns
            multiplier = config.schedule.multiplier(step.epoch, step.epochs, within)
            if index < count - 1:
                state.residual += direction * multiplier
        message_map, peak = self.backend.drain(state.residual, direction, multiplier, config.tau)
        return message_map, peak, loss_sum / len(batch), hit_sum / len(batch)

    def _clip_gradient(self) -> None:
        gradient, limit = self._gradient, self._runner.model.max_gradient_norm
        norm = math.sqrt(self.backend.sum_of_squares(gradient))
        if not math.isfinite(norm):
            raise Diverged(OVERFLOW)
        if limit is not None and norm > limit:
            gradient *= limit / norm


def _list_groups(model: GraphModel) -> list[GroupSlice]:
    graph, slices = model.checked_graph, list[GroupSlice]()
    for place, span in graph.trained_spans().items():
        group = model.groups[graph.weights[place].group or 0]
        start = slices.pop().span.start if slices and slices[-1].group == group else span.start
        slices.append(GroupSlice(slice(start, span.stop), group))
    return slices
