"""Which miner trains which batch, and in what order.

The steps of a run are numbered from 0 across all miners. An epoch has one step for each training batch.
Both ways of sharing them out come from the paper's "Data preparation".
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

from chain.crypto.hashes import as_number, hash_of, permutation
from chain.params import Params
from chain.task.spec.assignment import Assignment
from chain.task.spec.data import DataSplit
from chain.task.spec.definition import held_out_batches

RING_BITS = 32
# The paper's `c`: no miner gets more than this multiple of an even share.
LOAD_BOUND = Fraction(11, 10)

# A miner, and the batch that it trains on.
Turn = tuple[bytes, int]


def assign_interleaved(
    seed: bytes, epoch: int, batches: Sequence[int], miners: Sequence[bytes]
) -> list[Turn]:
    """Deal the batches round the miners, starting one batch later in each epoch."""
    order = [batches[index] for index in permutation(len(batches), hash_of("batch order", seed))]
    ranked = sorted(miners)
    return [(ranked[turn % len(ranked)], order[(turn + epoch) % len(order)]) for turn in range(len(order))]


def assign_by_ring(seed: bytes, epoch: int, batches: Sequence[int], miners: Sequence[bytes]) -> list[Turn]:
    """Consistent hashing with bounded loads: a batch passes on from a miner who is full."""
    ring = sorted((_ring_point(seed, miner), miner) for miner in miners)
    points = [point for point, _ in ring]
    even_share = Fraction(len(batches), len(ring))
    capacity = max(int(LOAD_BOUND * even_share), -(-len(batches) // len(ring)))
    loads: list[list[int]] = [[] for _ in ring]
    for index in permutation(len(batches), hash_of("batch order", seed, epoch)):
        place = bisect_right(points, _ring_point(seed, batches[index], epoch)) - 1
        while len(loads[place % len(ring)]) >= capacity:
            place += 1
        loads[place % len(ring)].append(batches[index])
    # Spread each miner's turns evenly over the epoch, so that none waits long for another.
    spread = [
        (Fraction(number, len(load)), miner, batch)
        for (_, miner), load in zip(ring, loads, strict=True)
        for number, batch in enumerate(load)
    ]
    return [(miner, batch) for _, miner, batch in sorted(spread)]


def _ring_point(seed: bytes, *values: object) -> int:
    return as_number(hash_of("ring", seed, *values)) % (1 << RING_BITS)


class BatchSchedule:
    """The plan of one run: for a given set of miners, who trains which batch at each step.

    A miner who is listed several times gets as many shares of the turns.
    """

    def __init__(self, assignment: Assignment, run: int) -> None:
        definition = assignment.definition
        count = DataSplit(definition, assignment.seed).batch_count
        runs = held_out_batches(definition.validation, count)
        fold = assignment.find_fold(run)
        held_out = runs[fold % len(runs)]
        self.is_last_run = fold == len(runs) - 1
        self.validates = len(held_out) > 0 and not assignment.is_standing
        self._batches = [batch for batch in range(count) if batch not in held_out]
        self.epoch_steps = len(self._batches)
        self._epochs = definition.stop.epochs
        self._seed = assignment.compute_run_seed(run)
        self._assign = assign_interleaved if definition.assignment == "interleaved" else assign_by_ring
        self._plan = lru_cache(maxsize=8)(self._make_plan)
        # Each message is checked when it arrives and again in its slot, and waiting roles keep asking.
        self._next_steps = lru_cache(maxsize=2_048)(self._search_step)

    def find_batch(self, miners: tuple[bytes, ...], step: int) -> int:
        epoch, turn = divmod(step, self.epoch_steps)
        return self._plan(miners, epoch)[0][turn]

    def find_step(self, miners: tuple[bytes, ...], miner: bytes, earliest: int) -> int:
        """The miner's first step from `earliest` on. With none left, the step after the last epoch."""
        return self._next_steps(miners, miner, earliest)

    def _search_step(self, miners: tuple[bytes, ...], miner: bytes, earliest: int) -> int:
        first_epoch, turn = divmod(earliest, self.epoch_steps)
        for epoch in range(first_epoch, self._epochs if miner in miners else 0):
            turns = self._plan(miners, epoch)[1][miner]
            index = bisect_left(turns, turn)
            if index < len(turns):
                return epoch * self.epoch_steps + turns[index]
            turn = 0
        return self._epochs * self.epoch_steps

    def is_validated(self, miners: tuple[bytes, ...], miner: bytes, step: int) -> bool:
        """Whether this is the miner's last step of an epoch, with which it reports a validation score."""
        following = self.find_step(miners, miner, step + 1)
        return self.validates and following // self.epoch_steps > step // self.epoch_steps

    def _make_plan(self, miners: tuple[bytes, ...], epoch: int) -> tuple[list[int], dict[bytes, list[int]]]:
        turns = self._assign(self._seed, epoch, self._batches, miners)
        by_miner: dict[bytes, list[int]] = {miner: [] for miner in miners}
        for turn, (miner, _) in enumerate(turns):
            by_miner[miner].append(turn)
        return [batch for _, batch in turns], by_miner


def count_planned_iterations(assignment: Assignment) -> int:
    definition = assignment.definition
    count = DataSplit(definition, assignment.seed).batch_count
    per_epoch = sum(count - len(held) for held in held_out_batches(definition.validation, count))
    return per_epoch * definition.stop.epochs


def count_paid_iterations(assignment: Assignment) -> int:
    """The planned iterations, or as many as the fee covers if those are fewer."""
    return assignment.budget.iterations if assignment.budget else count_planned_iterations(assignment)


def count_lead_steps(params: Params, schedule: BatchSchedule, shares: int) -> int:
    """How far a miner may run ahead, when the turns are dealt out in so many shares.

    On a small data set the full lead would be most of an epoch.
    """
    return max(min(params.max_lead_steps, schedule.epoch_steps // 3), 2 * shares)
