"""Checkpoints. Once validators have voted one in, no replica follows a fork from below it."""

from msgspec.structs import replace

from chain.errors import Invalid, Reason, require
from chain.ledger.ledger import Ledger
from chain.ledger.records import Ballot
from chain.ledger.reviews import draw_verifiers
from chain.ledger.state import STAMPS, height_key
from chain.ledger.transactions import CheckpointVote


def advance_checkpoints(ledger: Ledger) -> None:
    """The vote opens once the block is buried, so that validators are not split between short forks."""
    params = ledger.params
    height = ledger.height - params.checkpoint_depth_blocks
    stamp = STAMPS.get(ledger.state, height_key(height)) if height > 0 else None
    if stamp is None or height % params.checkpoint_blocks:
        return
    jurors = draw_verifiers(ledger, stamp.hash, height, params.checkpoint_validators)
    seats = tuple(jurors[seat % len(jurors)].node for seat in range(params.checkpoint_validators))
    ledger.head = replace(ledger.head, ballot=Ballot(height, stamp.hash, seats))


def process_checkpoint_vote(ledger: Ledger, validator: bytes, vote: CheckpointVote) -> None:
    ballot = ledger.head.ballot
    if ballot is None or (vote.height, vote.block) != (ballot.height, ballot.block):
        raise Invalid(Reason.UNKNOWN_BLOCK)
    require(validator in ballot.seats, Reason.NOT_ASKED)
    require(validator not in ballot.voters, Reason.DUPLICATE)
    ballot = replace(ballot, voters=(*ballot.voters, validator))
    if sum(seat in ballot.voters for seat in ballot.seats) >= ledger.params.checkpoint_quorum:
        ledger.head = replace(ledger.head, ballot=None, checkpoint_height=ballot.height)
    else:
        ledger.head = replace(ledger.head, ballot=ballot)
