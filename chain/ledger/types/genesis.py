"""The genesis block: a network's constants, its first coins, and those who keep it going at first."""

from functools import cached_property

from chain.codec import U16, U63, Record
from chain.crypto.hashes import hash_of
from chain.crypto.keys import NodeId
from chain.ledger.types.task_record import DkgRound
from chain.ledger.types.transactions import Output
from chain.params import Params
from chain.task.spec.assignment import Assignment, Committee

GENESIS_VERSION = 1
_HALF_ID = 16


class Genesis(Record, frozen=True, dict=True):
    """A network's first block. It is not mined: every node is given it, and takes it on trust."""

    version: U16
    params: Params
    time_ms: U63
    coins: tuple[Output, ...]
    # The standing task, with its finished DKG. It must train from the start, or block 1 could never be mined.
    standing: Assignment
    standing_dkg_round: DkgRound
    standing_committee: Committee
    # The first stand-ins, who verify blocks when too few verifier tickets are live, as at the start.
    verifiers: tuple[NodeId, ...]

    @cached_property
    def hash(self) -> bytes:
        """Also the network's name in every signature."""
        return hash_of("genesis", self)

    def name_term(self, seed: bytes) -> bytes:
        """The ID of a later term of the standing task. It ends as the first term's does."""
        return seed[:_HALF_ID] + self.standing.task[_HALF_ID:]

    def is_standing(self, task_id: bytes) -> bool:
        """Whether this is a term of the standing task. No client can steer so many bits of an ID."""
        return task_id[_HALF_ID:] == self.standing.task[_HALF_ID:]
