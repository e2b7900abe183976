"""Checkpoints. Once verifiers have voted a block final, no replica follows a fork from below it.

This keeps an attacker from replacing old history with a heavier chain (the paper's "Long-range attacks"). The
paper calls the verifiers who are drawn for such a vote validators.

Each checkpoint block draws the validators of the next, and the polls come strictly in turn. Take two forks,
and the first checkpoint in which they differ. It has the same validators on both, and neither fork can make
anything final without passing it. If both do, two quorums have voted at that one height, and those who sat in
both lose their stakes. The only other way past a checkpoint is to wait until its poll lapses.
"""

from collections.abc import Container, Sequence

from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.bonds import bind_stake, forget_released_bonds
from chain.ledger.rules.verifications import draw_verifiers
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import BLOCK_INDEX, VALIDATORS, height_key
from chain.ledger.types.block import Block
from chain.ledger.types.records import CheckpointPoll, VerifierSeat
from chain.ledger.types.transactions import CheckpointVote
from chain.params import Params

# A poll lapses after this many checkpoint intervals. Otherwise validators who went away, or whose votes a
# fork split, would end finality for good. The price is that a partition which lasts longer may never heal.
POLL_INTERVALS = 16
# A stake stays locked for this many more, so that evidence of a vote at the last moment can reach the chain.
EVIDENCE_INTERVALS = 2


def draw_validators(ledger: Ledger, block: bytes, height: int) -> tuple[bytes, ...]:
    count = ledger.params.checkpoint_validators
    return _fill_seats(ledger.params, draw_verifiers(ledger, block, height, count))


def _fill_seats(params: Params, drawn: Sequence[VerifierSeat]) -> tuple[bytes, ...]:
    """The holder of each checkpoint seat. Where verifiers are few, they take several seats each."""
    return tuple(drawn[seat % len(drawn)].node for seat in range(params.checkpoint_validators))


def has_quorum(params: Params, seats: Sequence[bytes], voters: Container[bytes]) -> bool:
    return sum(seat in voters for seat in seats) >= params.checkpoint_quorum


def compute_lapse_height(params: Params, checkpoint: int) -> int:
    return checkpoint + params.checkpoint_depth_blocks + POLL_INTERVALS * params.checkpoint_blocks


def compute_release_height(params: Params, checkpoint: int) -> int:
    """From when a checkpoint's validators may spend their stakes."""
    return compute_lapse_height(params, checkpoint) + EVIDENCE_INTERVALS * params.checkpoint_blocks


def advance_checkpoints(ledger: Ledger, block: Block) -> None:
    if not VALIDATORS.list_keys(ledger.state):
        # The first block under these rules. Rival upgrades share the last final block, so that is the seed.
        _appoint_validators(ledger, _find_hash(ledger, ledger.head.checkpoint_height))
    elif ledger.height % ledger.params.checkpoint_blocks == 0:
        # A miner has many hashes to choose from, but only one beacon.
        _appoint_validators(ledger, block.header.beacon)
    ledger.head = replace(ledger.head, checkpoint_poll=_turn_to_next_poll(ledger))


def _appoint_validators(ledger: Ledger, seed: bytes) -> None:
    """Fix the seats of the next checkpoint, and lock their holders' stakes."""
    params = ledger.params
    checkpoint = (ledger.height // params.checkpoint_blocks + 1) * params.checkpoint_blocks
    drawn = draw_verifiers(ledger, hash_of("validators", seed), ledger.height, params.checkpoint_validators)
    VALIDATORS.put(ledger.state, height_key(checkpoint), _fill_seats(params, drawn))
    forget_released_bonds(ledger)
    for seat in drawn:
        bind_stake(ledger, seat, compute_release_height(params, checkpoint))


def _turn_to_next_poll(ledger: Ledger) -> CheckpointPoll | None:
    """Drop the checkpoints that are final or have lapsed, and return the poll on the oldest that is left.

    It opens once its block is buried, so that validators are not split between short forks.
    """
    params, poll = ledger.params, ledger.head.checkpoint_poll
    for key, seats in list(VALIDATORS.items(ledger.state)):
        height = int.from_bytes(key, "big")
        if height <= ledger.head.checkpoint_height or ledger.height >= compute_lapse_height(params, height):
            VALIDATORS.delete(ledger.state, key)
        elif poll and poll.height == height:
            return poll
        elif ledger.height >= height + params.checkpoint_depth_blocks:
            return CheckpointPoll(height, _find_hash(ledger, height), seats)
    return None


def _find_hash(ledger: Ledger, height: int) -> bytes:
    index_entry = BLOCK_INDEX.get(ledger.state, height_key(height))
    if index_entry is None:
        raise LookupError(f"this state has no block {height}")
    return index_entry.hash


def process_checkpoint_vote(ledger: Ledger, validator: bytes, vote: CheckpointVote) -> None:
    poll = ledger.head.checkpoint_poll
    if poll is None or (vote.height, vote.block) != (poll.height, poll.block):
        raise Invalid(Reason.UNKNOWN_BLOCK)
    require(validator in poll.seats, Reason.NOT_ASKED)
    require(validator not in poll.voters, Reason.DUPLICATE)
    poll = replace(poll, voters=(*poll.voters, validator))
    if has_quorum(ledger.params, poll.seats, poll.voters):
        ledger.head = replace(ledger.head, checkpoint_poll=None, checkpoint_height=poll.height)
    else:
        ledger.head = replace(ledger.head, checkpoint_poll=poll)
