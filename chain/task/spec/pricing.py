"""What a task's work costs, and which tasks a ticket takes. It counts in integers, for the ledger."""

import math

from chain.codec import U63, Record
from chain.params import COIN, Params
from chain.task.spec.definition import (
    TaskDefinition,
    count_iteration_operations,
    count_scoring_operations,
    held_out_batches,
)
from chain.work import TrainingConfig

# Prices are for this much work: about a minute and a half of one core.
WORK_UNIT = 1 << 42
LOWEST_PRICE_ATOMS = COIN
BURN_PERCENT = 5
# Signing, sending and recording a message, and then applying it for each miner.
_MESSAGE_WORK = 1 << 27
_PEER_WORK = 1 << 22
# The optimiser, the residual and the hashes, for each weight of a layer list.
_WEIGHT_WORK = 256
# Going through one layer, however small, in each step after the first. The message's price covers that one.
_LAYER_WORK = 1 << 22
# For one row: encoding it into one bin, and sorting its score for one class into an AUC.
_BIN_WORK, _RANK_WORK = 128, 2048


class TicketLimits(Record, frozen=True):
    """The largest and the cheapest task that a ticket's holder takes. Tickets that state none have these."""

    # In operations. The default is about two weeks of one core.
    max_work: U63 = 1 << 56
    # Frozen ones included.
    max_weights: U63 = 1 << 31
    # For each `WORK_UNIT`, of the fee that is left after the burn.
    min_price_atoms: U63 = 0
    # A seat ties up a stake and a machine, however little work it brings.
    min_fee_per_miner_atoms: U63 = COIN // 100


def compute_burn(params: Params, fee_atoms: int) -> int:
    """The part of a fee that is gone once the task is posted. It is what another look at a draw costs."""
    return min(max(fee_atoms * BURN_PERCENT // 100, params.min_task_fee_atoms // 5), fee_atoms)


def _count_row_products(config: TrainingConfig) -> int:
    """The multiply-adds of one row's forward pass through a layer list."""
    shapes = config.shapes
    return sum(
        math.prod(parameter.shape) * math.prod(after[1:])
        for layer, before, after in zip(config.layers, shapes, shapes[1:], strict=False)
        for parameter in layer.parameters(before)
    )


def _count_batches(definition: TaskDefinition) -> int:
    """The training batches, at the most. The split is not drawn yet, and the last fragment may be short."""
    data = definition.data
    rows = (len(data.fragment_hashes) - definition.test_fragments) * data.fragment_rows
    return -(-min(rows, data.rows) // definition.batch_size)


def count_iteration_work(definition: TaskDefinition) -> int:
    """One iteration's operations, with its message and its part of the validation that ends each epoch."""
    config, batches = definition.config, _count_batches(definition)
    held = max(map(len, held_out_batches(definition.validation, batches)))
    if config.graph_model:
        training, validation = count_iteration_operations(definition), count_scoring_operations(definition)[0]
    else:
        encoding = _BIN_WORK * config.bins.width if config.bins else 0
        forward = definition.batch_size * (encoding + _count_row_products(config))
        steps = config.count_steps(definition.batch_size)
        updates = steps * _WEIGHT_WORK * config.parameter_count
        updates += (steps - 1) * len(config.layers) * _LAYER_WORK
        training, validation = 3 * forward + updates, held * forward
    if definition.metrics[0] == "auc":
        validation += held * definition.batch_size * config.classes * _RANK_WORK
    for_each_miner = _PEER_WORK + validation // max(batches - held, 1)
    return training + _MESSAGE_WORK + definition.miners * for_each_miner


def _count_priced_work(definition: TaskDefinition) -> int:
    """With full assurance, every iteration is computed twice."""
    return count_iteration_work(definition) * (2 if definition.assurance == "full" else 1)


def count_most_iterations(definition: TaskDefinition) -> int:
    """The planned iterations, whichever way the chain splits the data."""
    batches = _count_batches(definition)
    held_out = held_out_batches(definition.validation, batches)
    return definition.stop.epochs * sum(batches - len(held) for held in held_out)


def count_covered_iterations(params: Params, definition: TaskDefinition, fee_atoms: int) -> int:
    """How many of the planned iterations a fee pays for at the lowest price. It is at least one."""
    work = (fee_atoms - compute_burn(params, fee_atoms)) * WORK_UNIT // LOWEST_PRICE_ATOMS
    return max(min(work // _count_priced_work(definition), count_most_iterations(definition)), 1)


def compute_lowest_fee(params: Params, definition: TaskDefinition) -> int:
    """The lowest fee that covers the whole plan."""
    work = count_most_iterations(definition) * _count_priced_work(definition)
    price_atoms = -(-work * LOWEST_PRICE_ATOMS // WORK_UNIT)
    with_burn = max(
        -(-price_atoms * 100 // (100 - BURN_PERCENT)), price_atoms + params.min_task_fee_atoms // 5
    )
    return max(with_burn, params.min_task_fee_atoms)


class Offer(Record, frozen=True):
    """A task as a ticket's limits see it."""

    work: int
    weights: int
    price_atoms: int
    fee_per_miner_atoms: int

    def is_within(self, limits: TicketLimits) -> bool:
        return (
            self.work <= limits.max_work
            and self.weights <= limits.max_weights
            and self.price_atoms >= limits.min_price_atoms
            and self.fee_per_miner_atoms >= limits.min_fee_per_miner_atoms
        )


def describe_offer(params: Params, definition: TaskDefinition, fee_atoms: int) -> Offer:
    config = definition.config
    work = count_covered_iterations(params, definition, fee_atoms) * _count_priced_work(definition)
    weights = config.parameter_count + (config.graph_model.costs.frozen_count if config.graph_model else 0)
    price_atoms = (fee_atoms - compute_burn(params, fee_atoms)) * WORK_UNIT // work
    # A record's integers have 64 bits.
    most = (1 << 63) - 1
    return Offer(min(work, most), weights, min(price_atoms, most), fee_atoms // definition.miners)
