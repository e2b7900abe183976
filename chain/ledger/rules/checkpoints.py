"""Checkpoints. Once verifiers have voted a block final, no replica follows a fork from below it.

This keeps an attacker from replacing old history with a heavier chain (the paper's "Long-range attacks"). The
paper calls the verifiers who are drawn for such a vote validators.
"""

from collections.abc import Container, Sequence

from msgspec.structs import replace

from chain.errors import Invalid, Reason, require
from chain.ledger.rules.verifications import draw_verifiers
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import BLOCK_INDEX, height_key
from chain.ledger.types.records import CheckpointPoll
from chain.ledger.types.transactions import CheckpointVote
from chain.params import Params


def draw_validators(ledger: Ledger, block: bytes, height: int) -> tuple[bytes, ...]:
    """The holder of each checkpoint seat. Where verifiers are few, they take several seats each."""
    count = ledger.params.checkpoint_validators
    drawn = draw_verifiers(ledger, block, height, count)
    return tuple(drawn[seat % len(drawn)].node for seat in range(count))


def has_quorum(params: Params, seats: Sequence[bytes], voters: Container[bytes]) -> bool:
    return sum(seat in voters for seat in seats) >= params.checkpoint_quorum


def advance_checkpoints(ledger: Ledger) -> None:
    """The vote opens once the block is buried, so that validators are not split between short forks."""
    params = ledger.params
    height = ledger.height - params.checkpoint_depth_blocks
    index_entry = BLOCK_INDEX.get(ledger.state, height_key(height)) if height > 0 else None
    if index_entry is None or height % params.checkpoint_blocks:
        return
    seats = draw_validators(ledger, index_entry.hash, height)
    ledger.head = replace(ledger.head, checkpoint_poll=CheckpointPoll(height, index_entry.hash, seats))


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
