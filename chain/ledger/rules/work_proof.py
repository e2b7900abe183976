"""The checks on a block's work that need no replay. Every replica runs them, and verifiers run them first.

They enforce the paper's "Mining": a miner gets a few tries for each iteration, and has no way to get more by
hashing.
"""

import hashlib
from itertools import pairwise

from msgspec.structs import replace

from chain.codec import encode
from chain.crypto import merkle
from chain.crypto.hashes import as_number
from chain.errors import Reason, require
from chain.ledger.rules.difficulty import expand_bits
from chain.ledger.types.header import Header, WorkProof, add_to_nonce, compute_nonce_index
from chain.ledger.types.task_record import TaskRecord
from chain.params import Params
from chain.task.history.messages import follows
from chain.task.history.slots import SlotEntry, check_beacon
from chain.task.spec.assignment import count_nonces


def meets_target(header: Header) -> bool:
    return as_number(header.hash) <= expand_bits(header.zero_nonce.bits)


def try_nonces(first: Header, count: int) -> Header | None:
    """Try `count` nonces from that of `first` on, and return the lowest hash's header if it meets the target.

    The lower hash settles a tie between blocks, so taking the lowest lets ties too go by the work done. The
    nonce is the end of a header's bytes, so all before it is hashed only once.
    """
    start, draws = hashlib.sha256(encode(first)[: -len(first.nonce)]), []
    for index in range(count):
        nonce, inner = add_to_nonce(first.nonce, index), start.copy()
        inner.update(nonce)
        draws.append((hashlib.sha256(inner.digest()).digest(), nonce))
    if not draws or as_number(min(draws)[0]) > expand_bits(first.zero_nonce.bits):
        return None
    return replace(first, nonce=min(draws)[1])


def check_work_proof(
    network: bytes, params: Params, task: TaskRecord, header: Header, work: WorkProof
) -> None:
    """Check that a header wins, with a nonce that a recorded iteration of this task has earned.

    The cheapest checks come first, so that a false block costs little to refuse (the paper's "Blockchain
    spam"): hashes, then ECDSA signatures, then the beacon's pairing.
    """
    assignment, lucky, slot = task.terms, work.lucky, work.slot
    require(meets_target(header), Reason.INSUFFICIENT_WORK)
    require(header.message == lucky.id and header.history == slot.hash, Reason.NOT_IN_HISTORY)
    require(lucky.body.session == assignment.session, Reason.WRONG_SESSION)
    # An iteration that diverged ends in a zero residual, which takes no work to know.
    require(not lucky.body.divergence, Reason.NONCE_PAST_LIMIT, "a diverged iteration earns none")
    within_limit = compute_nonce_index(header, work) < count_nonces(params, assignment.definition)
    require(within_limit, Reason.NONCE_PAST_LIMIT)
    _check_commitment(params, header, work)
    entry = encode(SlotEntry.of(lucky))
    require(
        merkle.is_included(entry, work.inclusion, slot.entry_count, slot.entries_root), Reason.NOT_IN_HISTORY
    )
    for message in work.messages:
        message.check(network)
    check_beacon(slot, header.beacon, assignment.session, task.committees)


def _check_commitment(params: Params, header: Header, work: WorkProof) -> None:
    """The miner must have named this block before it trained, or it could vary the block until one won."""
    require(len(work.messages) == params.commitment_iterations + 1, Reason.BROKEN_SEQUENCE)
    require(
        all(follows(later, earlier) for earlier, later in pairwise(work.messages)), Reason.BROKEN_SEQUENCE
    )
    require(work.messages[0].body.zero_nonce_block == header.zero_nonce.hash, Reason.CHANGED_ZERO_NONCE_BLOCK)
