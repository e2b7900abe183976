"""The pilot: a short training by the client, which records how the weights and the loss move.

`tau: auto` is fitted to that record, and the client learns from it whether the task is worth paying for. Only
the chosen tau goes on the chain, so nobody has to reproduce the pilot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.work.config.training_config import MAX_TAU, TrainingConfig
from chain.work.model.backend_choice import choose_backend_for
from chain.work.model.constant_guess import score_constant_guess
from chain.work.model.parameters import initial_weights
from chain.work.model.scaling import fit_scaling
from chain.work.numerics.noise import random_indices, random_uniform
from chain.work.numerics.rows import Rows
from chain.work.training.engine import IterationPosition, IterationResult
from chain.work.training.opening import open_engine

_PILOT_ITERATIONS = 96
# A brief run takes fewer iterations of a large model, so as to stay near a second.
_FEWEST_ITERATIONS, _BRIEF_ITERATIONS, _BRIEF_OPERATIONS = 6, 48, 5 * 10**9
# Updating and hashing the weights costs about as much as so many rows.
_UPDATE_ROWS = 128
_WATCHED_WEIGHTS = 4096
_SCALING_ROWS = 8192
# The share of weights that a message should name. With its header it then stays under 1% of dense bytes.
_DENSITY = 0.005
# A model on quantile bins was measurably better for a finer tau.
_BINNED_DENSITY = 0.015
# Small models get this many entries all the same: fewer would save little beside the message's header.
_FEWEST_ENTRIES = 150
# A model ends up on a grid of rate * tau, so even a short task must move its weights many steps.
_STEPS_PER_WEIGHT = 10
# Each miner reads every message, and acts on stale ones, so beyond this many they share the allowance.
_FEW_MINERS = 4
_HIGHEST_DENSITY = 0.2
_TAU_RANGE = 1e-9, 1e9


@dataclass(frozen=True, eq=False)
class PilotRun:
    """What one miner did, with nothing to send and at the full learning rate."""

    # The optimiser's directions, as [iterations, watched weights], and those weights' first values.
    directions: NDArray[np.float32]
    first_weights: NDArray[np.float32]
    # The fastest that any weight's residual has grown, for each iteration since the start.
    fastest_growth: float
    # Of each iteration, and then of the first one's batch again.
    losses: tuple[float, ...]
    repeated_loss: float
    # Of the best constant guess.
    constant_loss: float
    has_diverged: bool

    @property
    def drift(self) -> float:
        """How far the fastest hundredth of the residuals go in a step. Later in training it is less."""
        return float(np.quantile(abs(self.directions.mean(axis=0)), 0.99))


def run_pilot(
    config: TrainingConfig,
    rows: Rows,
    batch_size: int,
    seed: bytes,
    is_brief: bool = False,
    on_progress: Callable[[int, int], object] = lambda done, total: None,
) -> PilotRun:
    """`config.tau` is ignored. A brief run is too short to choose tau from.

    Tau is set too high to be reached, so the residual sums every direction, and its differences give them
    back.
    """

    def draw(purpose: object, count: int) -> Rows:
        if count >= len(rows):
            return rows
        return rows[random_indices(hash_of("pilot", seed, purpose), count, len(rows))]

    def iterate(number: int) -> IterationResult:
        return engine.iterate(state, draw(number, batch_size), (), IterationPosition(0, number, 0, 1))

    count = _count_brief_iterations(config, batch_size) if is_brief else _PILOT_ITERATIONS
    on_progress(0, count)
    sample = draw("scaling", _SCALING_ROWS)
    backend = choose_backend_for(config, 3 * count * (batch_size + _UPDATE_ROWS))
    engine = open_engine(replace(config, tau=MAX_TAU), fit_scaling(config, sample), seed, backend)
    watched = random_indices(hash_of("watched weights", seed), _WATCHED_WEIGHTS, config.parameter_count)
    state, sums = engine.initial_state(), [np.zeros(_WATCHED_WEIGHTS, np.float32)]
    losses, growth = list[float](), 0.0
    while len(losses) < count and not (outcome := iterate(len(losses))).divergence:
        losses.append(outcome.loss)
        sums.append(backend.download(state.residual)[watched])
        growth = max(growth, backend.peak(state.residual) / len(losses))
        on_progress(len(losses), count)
    return PilotRun(
        directions=np.diff(sums, axis=0),
        first_weights=initial_weights(config, seed)[watched],
        fastest_growth=growth,
        losses=tuple(losses),
        repeated_loss=iterate(0).loss,
        constant_loss=score_constant_guess(config, engine.scaling, sample)["loss"],
        has_diverged=len(losses) < count,
    )


def _count_brief_iterations(config: TrainingConfig, batch_size: int) -> int:
    affordable = _BRIEF_OPERATIONS // (3 * (batch_size + _UPDATE_ROWS) * config.row_operations)
    return min(max(affordable, _FEWEST_ITERATIONS), _BRIEF_ITERATIONS)


def choose_tau(config: TrainingConfig, pilot: PilotRun, iterations: int, miners: int, seed: bytes) -> float:
    """Find the tau at which messages name about the wanted share of the weights.

    A config that diverges still gets a tau, and its task says why it fails.
    """
    # The first steps are larger than all that follow.
    directions = pilot.directions[len(pilot.directions) // 3 :]
    if not directions.any():
        return 1.0
    usual = _BINNED_DENSITY if config.bins else _DENSITY
    affordable = max(usual, _FEWEST_ENTRIES / config.parameter_count) * min(_FEW_MINERS / miners, 1.0)
    wanted = max(affordable, _STEPS_PER_WEIGHT / iterations)
    return _fit_tau(directions, min(wanted, _HIGHEST_DENSITY), seed)


def _fit_tau(directions: NDArray[np.float32], density: float, seed: bytes) -> float:
    """Bisect for the tau at which these directions would give messages of this density."""
    # A residual that has run for long is spread as a triangle between -tau and tau.
    first, second = (random_uniform(hash_of("phase", seed, half), _WATCHED_WEIGHTS, 0.5) for half in (0, 1))
    low, high = _TAU_RANGE
    while high > 1.02 * low:
        tau = math.sqrt(low * high)
        low, high = (tau, high) if _density(directions / tau, first + second) > density else (low, tau)
    return float(f"{high:.2g}")


def _density(directions: NDArray[np.float32], residual: NDArray[np.float32]) -> float:
    """The share of weights in an average message, with everything in units of tau."""
    entries = 0
    for direction in directions:
        residual = residual + direction
        votes = np.sign(residual) * (abs(residual) > 1)
        residual -= votes
        entries += int(np.count_nonzero(votes))
    return entries / directions.size
