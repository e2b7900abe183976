"""A task together with what the chain decided about it: its seed, and who works on it."""

from functools import cached_property
from typing import Annotated

from msgspec import Meta

from chain.codec import U63, Hash, Record
from chain.crypto.bls import BlsKey
from chain.crypto.dkg import MAX_MEMBERS
from chain.crypto.hashes import hash_of
from chain.crypto.keys import NodeId
from chain.params import Params
from chain.task.spec.definition import MAX_MINERS, TaskDefinition, count_iteration_operations

# It gives a graph about as many nonces for a second of computing as a layer list gets, a few thousand.
_OPERATIONS_PER_NONCE = 1 << 25
# The count is for the longest rows, so a client could earn its own miner any number by declaring long ones.
_MAX_GRAPH_NONCES = 1 << 13
# A run's number goes up by 1 for the next fold, and by this for a rollback. No task has so many folds.
ROLLBACK_STRIDE = 32


class Committee(Record, frozen=True):
    """A task's supervisors, sorted by ID, and the group key that two thirds of them can sign for.

    Replacing a supervisor takes a new DKG round, and so makes a new committee.
    """

    members: Annotated[tuple[NodeId, ...], Meta(min_length=1, max_length=MAX_MEMBERS)]
    group_key: BlsKey


class Budget(Record, frozen=True, tag="budget"):
    """What a client's fee has bought: training ends after this many iterations, or when the client says."""

    client: NodeId
    iterations: U63


class Assignment(Record, frozen=True, dict=True):
    """One seating of a task: its definition, its random seed, and the miners and auditors drawn for it."""

    # The task's ID.
    task: Hash
    definition: TaskDefinition
    # That of the first draw, which nobody knew when the task was posted.
    seed: Hash
    # The first miners. Later recruits appear only in the task state.
    miners: Annotated[tuple[NodeId, ...], Meta(min_length=1, max_length=MAX_MINERS)]
    # The first auditors, who do the spot checks and inquiries. Later ones appear only in the task state.
    auditors: Annotated[tuple[NodeId, ...], Meta(max_length=64)]
    # Read `budget` and `is_standing` instead. True marks the standing task, and False a client's task from
    # before there were budgets.
    funding: bool | Budget = False

    @property
    def is_standing(self) -> bool:
        """The standing task starts again from new weights whenever it reaches its last epoch."""
        return self.funding is True

    @property
    def budget(self) -> Budget | None:
        return self.funding if isinstance(self.funding, Budget) else None

    def find_fold(self, run: int) -> int:
        """Which of the task's trainings a run belongs to. A rollback starts a new run of the same one."""
        return run if self.is_standing else run % ROLLBACK_STRIDE

    @cached_property
    def session(self) -> bytes:
        """The ID of this seating, which every message names.

        A fork may seat the same task differently. That is another session, so their messages cannot be mixed.
        """
        return hash_of("session", self)

    def compute_run_seed(self, run: int) -> bytes:
        return hash_of("run", self.seed, self.task, self.find_fold(run))


def count_nonces(params: Params, definition: TaskDefinition) -> int:
    """How many nonces one iteration earns: the `a` of the paper's "Mining".

    They are so few that hashing never competes with training. The paper counts bytes of batch and of model.
    For a graph that would miss its frozen weights and the length of its texts, so operations count instead.
    """
    if definition.config.graph_model:
        return min(max(count_iteration_operations(definition) // _OPERATIONS_PER_NONCE, 1), _MAX_GRAPH_NONCES)
    batch_bytes = definition.batch_size * definition.row_bytes
    earned = batch_bytes // params.batch_bytes_per_nonce
    return max(earned + definition.config.parameter_count // params.parameters_per_nonce, 1)


def find_slot_interval_ms(params: Params, assignment: Assignment) -> int:
    return params.standing_slot_interval_ms if assignment.is_standing else params.slot_interval_ms
