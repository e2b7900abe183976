"""What a task offers: the default fee, and whether a fee covers the plan and will find workers."""

import logging

from msgspec.structs import replace

from chain.params import COIN, Params
from chain.task.spec.definition import TaskDefinition
from chain.task.spec.pricing import (
    TicketLimits,
    compute_lowest_fee,
    count_covered_iterations,
    count_most_iterations,
    describe_offer,
)
from pouw_ray.errors import InputError
from pouw_ray.formatting.money import format_coins, to_atoms, to_coins

_CENT_ATOMS = COIN // 100
# A task that its stop rule may end sooner offers at most this by default, or the price of so many epochs.
_OPEN_ENDED_ATOMS, _LIKELY_EPOCHS = 100 * COIN, 20

logger = logging.getLogger(__name__)


def choose_fee(params: Params, definition: TaskDefinition, offered: float | None) -> int:
    """The atoms for a task whose file offers so many coins, or none."""
    fee_atoms = compute_default_fee(params, definition) if offered is None else to_atoms(offered)
    if fee_atoms < params.min_task_fee_atoms:
        raise InputError(f"the fee must be at least {format_coins(to_coins(params.min_task_fee_atoms))}")
    _check_limits(params, definition, fee_atoms)
    return fee_atoms


def compute_covering_fee(params: Params, definition: TaskDefinition) -> int:
    """The lowest fee that covers the plan, rounded up to an amount that a person would write."""
    return -(-compute_lowest_fee(params, definition) // _CENT_ATOMS) * _CENT_ATOMS


def compute_default_fee(params: Params, definition: TaskDefinition) -> int:
    """Enough for the plan, and for the network to allow so many miners.

    With full assurance the auditors get nearly half. So the floor doubles as the price of the work does, or
    the miners of a small task would be paid half as much.
    """
    per_miner_atoms = max(params.fee_atoms_per_miner, TicketLimits().min_fee_per_miner_atoms)
    floor_atoms = max(params.min_task_fee_atoms, definition.miners * per_miner_atoms)
    factor = 2 if definition.assurance == "full" else 1
    return max(_compute_planned_fee(params, definition), factor * floor_atoms)


def _compute_planned_fee(params: Params, definition: TaskDefinition) -> int:
    """With `patience` or a `target`, `epochs` is often only a number that is large enough."""
    stop, covering_atoms = definition.stop, compute_covering_fee(params, definition)
    if not stop.may_end_early:
        return covering_atoms
    likely = replace(definition, stop=replace(stop, epochs=min(stop.epochs, _LIKELY_EPOCHS)))
    return min(covering_atoms, max(compute_covering_fee(params, likely), _OPEN_ENDED_ATOMS))


def _check_limits(params: Params, definition: TaskDefinition, fee_atoms: int) -> None:
    """No ordinary ticket is drawn for a task outside these, so it would only expire and lose its burn."""
    offer, limits = describe_offer(params, definition, fee_atoms), TicketLimits()
    if offer.weights > limits.max_weights:
        raise InputError(
            f"the model has {offer.weights:,} weights, and workers take at most {limits.max_weights:,}; "
            "choose a smaller model"
        )
    if offer.work > limits.max_work:
        raise InputError(
            f"the task is larger than workers take: at most {limits.max_work:.2g} operations, about two "
            "weeks of one core; lower stop.epochs, or set a lower fee to buy only a part of the plan"
        )
    if not offer.is_within(limits):
        least = format_coins(to_coins(definition.miners * limits.min_fee_per_miner_atoms))
        raise InputError(f"{definition.miners} miners take a fee of at least {least}; raise the fee")


def warn_if_short(params: Params, definition: TaskDefinition, fee_atoms: int) -> None:
    covered = count_covered_iterations(params, definition, fee_atoms)
    if covered < (planned := count_most_iterations(definition)):
        logger.warning(
            "warning: a fee of %s covers %s of up to %s planned iterations. Training ends there, and "
            "delivers the model that it has. A fee of %s covers the whole plan",
            format_coins(to_coins(fee_atoms)),
            f"{covered:,}",
            f"{planned:,}",
            format_coins(to_coins(compute_covering_fee(params, definition))),
        )
