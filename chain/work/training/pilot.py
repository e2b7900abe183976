"""`tau: auto`. A short run by the client records how weights move, and tau is fitted to that record.

Only the chosen number goes on the chain, so nobody has to reproduce the pilot.
"""

import math

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from chain.crypto.hashes import hash_of
from chain.work.config.training_config import MAX_TAU, TrainingConfig
from chain.work.model.scaling import fit_scaling
from chain.work.numerics.noise import random_indices, random_uniform
from chain.work.numerics.rows import Rows
from chain.work.training.engine import IterationPosition
from chain.work.training.opening import open_engine

_PILOT_ITERATIONS = 96
_WATCHED_WEIGHTS = 4096
_SCALING_ROWS = 8192
# The share of weights that a message should name. With its header it then stays under 1% of dense bytes.
_DENSITY = 0.005
# Small models get this many entries all the same: fewer would save little beside the message's header.
_FEWEST_ENTRIES = 150
# A model ends up on a grid of rate * tau, so even a short task must move its weights many steps.
_STEPS_PER_WEIGHT = 10
# Each miner reads every message, and acts on stale ones, so beyond this many they share the allowance.
_FEW_MINERS = 4
_HIGHEST_DENSITY = 0.2
_TAU_RANGE = 1e-9, 1e9


def choose_tau(
    config: TrainingConfig, rows: Rows, batch_size: int, epochs: int, miners: int, seed: bytes
) -> float:
    """Find the tau at which messages name about the wanted share of the weights.

    `config.tau` is ignored. A config that diverges still gets a tau, and its task says why it fails.
    """
    iterations = epochs * math.ceil(len(rows) / batch_size)
    directions = _record_directions(config, rows, batch_size, seed)
    if not directions.any():
        return 1.0
    affordable = max(_DENSITY, _FEWEST_ENTRIES / config.parameter_count) * min(_FEW_MINERS / miners, 1.0)
    wanted = max(affordable, _STEPS_PER_WEIGHT / iterations)
    return _fit_tau(directions, min(wanted, _HIGHEST_DENSITY), seed)


def _record_directions(
    config: TrainingConfig, rows: Rows, batch_size: int, seed: bytes
) -> NDArray[np.float32]:
    """Train briefly, and return the optimiser's directions as [iterations, watched weights].

    Tau is set too high to be reached, so the residual sums every direction, and its differences give them
    back.
    """

    def draw(purpose: object, count: int) -> Rows:
        return (
            rows
            if count >= len(rows)
            else rows[random_indices(hash_of("pilot", seed, purpose), count, len(rows))]
        )

    engine = open_engine(
        replace(config, tau=MAX_TAU), fit_scaling(config, draw("scaling", _SCALING_ROWS)), seed
    )
    watched = random_indices(hash_of("watched weights", seed), _WATCHED_WEIGHTS, config.parameter_count)
    state, sums = engine.initial_state(), [np.zeros(_WATCHED_WEIGHTS, np.float32)]
    for iteration in range(_PILOT_ITERATIONS):
        if engine.iterate(
            state, draw(iteration, batch_size), (), IterationPosition(0, iteration, 0, 1)
        ).divergence:
            break
        sums.append(engine.backend.download(state.residual)[watched])
    directions = np.diff(sums, axis=0)
    # The first steps are larger than all that follow.
    return directions[len(directions) // 3 :]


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
