"""Whether a task will learn anything, judged before a coin moves.

A forecast can be wrong, and scripts sweep settings on purpose, so these are warnings. The one refusal is for
a task that cannot send a single update, whose model would be its first weights.
"""

import math
from statistics import fmean
from typing import NamedTuple

import numpy as np

from chain.errors import Reason, require
from chain.task.spec.definition import KFold, TaskDefinition
from chain.task.spec.pricing import count_most_iterations
from chain.work import RESIDUAL_LIMIT, PilotRun, Sgd

# A refusal allows for residuals that grow this many times as fast as any was seen to.
_REFUSAL_MARGIN = 10
# A layer list's weights start near 0.1. These are distances that its fastest weights move in a whole task.
_NO_MOVEMENT, _LITTLE_MOVEMENT = 0.002, 0.05
# A vote that moves a weight further than this is too coarse to build a model from.
_COARSEST_VOTE = 1.0
# A loss above this share of a constant guess's has learnt next to nothing.
_IDLE_LOSS = 0.9
_USUAL_DECAY = 0.01
# For a graph, whose weights are smaller, and with Adam's steps of about 1.
_NO_GRAPH_MOVEMENT, _COARSEST_GRAPH_STEP = 1e-4, 0.2
_NOTHING = "this task will probably learn nothing"


class _Course(NamedTuple):
    """One run of a task."""

    iterations: int
    # Of the optimiser, over all miners. `full_steps` counts each by its share of the learning rate.
    steps: int
    full_steps: float


def check_layer_list(definition: TaskDefinition, pilot: PilotRun, has_tau: bool) -> tuple[str, ...]:
    """The first thing that the pilot shows to be wrong, if any. Raises Invalid for the one refusal."""
    course = _plan_course(definition)
    # A tau that was fitted to the pilot's later steps overflows only if its first ones were wild.
    if pilot.has_diverged or (not has_tau and _overflows(definition, course, pilot)):
        rate = definition.config.optimizer.learning_rate
        return (
            f"a trial run blew up, and this task will probably diverge; lower the learning_rate of {rate:g}",
        )
    if has_tau:
        _require_an_update(definition, course, pilot.fastest_growth)
    problem = _check_steps(definition, pilot) or (_check_tau(definition, course, pilot) if has_tau else "")
    movement = definition.config.optimizer.learning_rate * pilot.drift * course.full_steps
    if not problem and _is_too_slow(pilot, definition, movement):
        problem = _describe_low_rate(definition)
    return (f"{_NOTHING}: {problem}",) if problem else ()


def check_graph_task(definition: TaskDefinition, has_tau: bool) -> tuple[str, ...]:
    """A graph is too slow to try out. But all optimisers other than SGD take steps of about 1."""
    config, model, course = definition.config, definition.config.graph_model, _plan_course(definition)
    optimizer, tau = config.optimizer, config.tau
    if model is None:
        raise ValueError("only a graph is judged without a pilot")
    is_sgd, longest_step = isinstance(optimizer, Sgd), 1.0
    if isinstance(optimizer, Sgd):
        longest_step = (model.max_gradient_norm or math.inf) / (1 - optimizer.momentum)
    groups = {weight.group or 0 for weight in model.checked_graph.weights if weight.is_trained}
    rates = [optimizer.learning_rate * model.groups[group].rate_factor for group in groups]
    problem = ""
    if has_tau:
        _require_an_update(definition, course, longest_step)
    if has_tau and tau > longest_step * course.full_steps / definition.miners:
        problem = _describe_high_tau(tau)
    elif max(rates) * longest_step * course.full_steps < _NO_GRAPH_MOVEMENT:
        problem = _describe_low_rate(definition)
    elif has_tau and max(rates) * tau * course.iterations < _NO_GRAPH_MOVEMENT:
        problem = _describe_low_tau(tau)
    elif not is_sgd and min(rates) > _COARSEST_GRAPH_STEP:
        problem = f"its steps are longer than its weights; lower the learning_rate of {min(rates):g}"
    return (f"{_NOTHING}: {problem}",) if problem else ()


def _plan_course(definition: TaskDefinition) -> _Course:
    epochs, validation = definition.stop.epochs, definition.validation
    iterations = count_most_iterations(definition) // (
        validation.folds if isinstance(validation, KFold) else 1
    )
    steps = iterations * definition.config.count_steps(definition.batch_size)
    sampled = range(0, epochs, math.ceil(epochs / 1000))
    share = fmean(definition.config.schedule.multiplier(epoch, epochs, 0.5) for epoch in sampled)
    return _Course(iterations, steps, steps * share)


def _require_an_update(definition: TaskDefinition, course: _Course, fastest_growth: float) -> None:
    """Even if one miner took every step, all the same way. No growth at all is not the fault of tau."""
    tau = definition.config.tau
    can_send = not fastest_growth or tau < _REFUSAL_MARGIN * fastest_growth * course.steps
    detail = f"with a tau of {tau:g} no miner could send a single update; lower tau, or set it to auto"
    require(can_send, Reason.BAD_DEFINITION, detail)


def _check_tau(definition: TaskDefinition, course: _Course, pilot: PilotRun) -> str:
    tau, drift = definition.config.tau, pilot.drift
    vote = definition.config.optimizer.learning_rate * tau
    # Unless the steps themselves are that long, which is the fault of the rate.
    is_coarse = vote > _COARSEST_VOTE and tau > 10 * pilot.fastest_growth
    if is_coarse or (drift and tau > drift * course.full_steps / definition.miners):
        return _describe_high_tau(tau)
    is_choked = tau < drift and _is_too_slow(pilot, definition, vote * course.iterations)
    if is_choked or _overflows(definition, course, pilot):
        return _describe_low_tau(tau)
    return ""


def _overflows(definition: TaskDefinition, course: _Course, pilot: PilotRun) -> bool:
    """Whether a residual would pass its limit, which counts as divergence."""
    return (
        pilot.fastest_growth * min(len(pilot.losses), course.steps) > RESIDUAL_LIMIT * definition.config.tau
    )


def _check_steps(definition: TaskDefinition, pilot: PilotRun) -> str:
    """Why the pilot got no better than a constant guess, if its weights show it. It may just need longer."""
    if fmean(pilot.losses[len(pilot.losses) * 2 // 3 :]) < _IDLE_LOSS * pilot.constant_loss:
        return ""
    if not pilot.fastest_growth:
        return "its gradient is zero; check that the target and the features vary, and the model's layers"
    optimizer, first = definition.config.optimizer, pilot.first_weights
    rate, decay = optimizer.learning_rate, optimizer.weight_decay
    moved = rate * pilot.directions.sum(axis=0, dtype=np.float64)
    if np.linalg.norm(first - moved) > 4 * np.linalg.norm(first):
        return f"a trial run overshot, and did no better than a constant; lower the learning_rate of {rate:g}"
    if decay > _USUAL_DECAY and (moved * np.sign(first)).sum() > 0.95 * abs(moved).sum():
        return f"in a trial run its weights only shrank; lower the weight_decay of {decay:g}"
    return ""


def _is_too_slow(pilot: PilotRun, definition: TaskDefinition, movement: float) -> bool:
    """Whether the loss would stay poor over that distance, even if it went on falling as in the pilot."""
    covered = definition.config.optimizer.learning_rate * pilot.drift * len(pilot.losses)
    if not covered or movement > _LITTLE_MOVEMENT:
        return False
    gain = (pilot.losses[0] - pilot.repeated_loss) * movement / covered
    return movement < _NO_MOVEMENT or fmean(pilot.losses[:4]) - gain > _IDLE_LOSS * pilot.constant_loss


def _describe_high_tau(tau: float) -> str:
    return f"a tau of {tau:g} lets too few updates through; lower tau, or set it to auto"


def _describe_low_tau(tau: float) -> str:
    return f"with a tau of {tau:g} messages carry too little of each step; raise tau, or set it to auto"


def _describe_low_rate(definition: TaskDefinition) -> str:
    rate, epochs = definition.config.optimizer.learning_rate, definition.stop.epochs
    return (
        f"its weights will hardly move; raise the learning_rate of {rate:g}, or stop.epochs from {epochs:,}"
    )
