"""A task together with what the chain decided about it: its seed, and who works on it."""

from functools import cached_property
from typing import Annotated

from msgspec import Meta

from chain.codec import Hash, Record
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


class Committee(Record, frozen=True):
    """A task's supervisors, sorted by ID, and the group key that two thirds of them can sign for.

    Replacing a supervisor takes a new DKG round, and so makes a new committee.
    """

    members: Annotated[tuple[NodeId, ...], Meta(min_length=1, max_length=MAX_MEMBERS)]
    group_key: BlsKey


class Assignment(Record, frozen=True, dict=True):
    """One seating of a task: its definition, its random seed, and the miners and auditors drawn for it."""

    # The task's ID.
    task: Hash
    definition: TaskDefinition
    # The hash of the task definition block.
    seed: Hash
    # The first miners. Later recruits appear only in the task state.
    miners: Annotated[tuple[NodeId, ...], Meta(min_length=1, max_length=MAX_MINERS)]
    # The verifiers who do this task's spot checks and inquiries.
    auditors: Annotated[tuple[NodeId, ...], Meta(max_length=64)]
    # The standing task starts again from new weights whenever it reaches its last epoch.
    is_standing: bool = False

    @cached_property
    def session(self) -> bytes:
        """The ID of this seating, which every message names.

        A fork may seat the same task differently. That is another session, so their messages cannot be mixed.
        """
        return hash_of("session", self)

    def compute_run_seed(self, run: int) -> bytes:
        return hash_of("run", self.seed, self.task, run)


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
