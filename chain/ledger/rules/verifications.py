"""A block's verifiers: drawing them, their approvals, and their absence (the paper's "Verification").

Only a replay of the lucky iteration yields the nonce precursor, so knowing it shows that a verifier did its
work. To keep verifiers from copying it from each other, approval has three steps:

1. Each verifier sends the miner a digest of the precursor.
2. The miner fixes a majority of those digests with COLLECT_VERIFICATIONS.
3. Each verifier posts REVEAL_PRECURSOR, which approves the block if it matches its collected digest.
"""

from collections.abc import Callable, Container

from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.rules import claims
from chain.ledger.rules.coinbase import fine_for_missing_digests, pay_late_approval
from chain.ledger.rules.tickets import end_ticket, list_live
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import STAND_INS, TICKETS, VERIFICATIONS
from chain.ledger.types.block import Block
from chain.ledger.types.records import Ticket, Verification, VerifierSeat
from chain.ledger.types.transactions import CollectVerifications, RevealPrecursor, Transaction
from chain.task.history.messages import compute_nonce


def draw_verifiers(
    ledger: Ledger,
    seed: bytes,
    height: int,
    count: int,
    barred: Container[bytes] = (),
    is_willing: Callable[[Ticket], bool] = lambda ticket: True,
) -> tuple[VerifierSeat, ...]:
    """Draw up to `count` different nodes, each with a chance by its tickets that were live at `height`.

    The stand-ins fill any seats that are left.
    """
    tickets = list(filter(is_willing, list_live(TICKETS.values(ledger.state), "verifier", height)))
    tickets.sort(key=lambda ticket: hash_of("verifier", seed, ticket.id))
    stand_ins = STAND_INS.get(ledger.state, b"") or ledger.genesis.verifiers
    stand_ins = tuple(sorted(stand_ins, key=lambda node: hash_of("stand-in", seed, node)))
    seats: dict[bytes, VerifierSeat] = {}
    for seat in [VerifierSeat(t.owner, t.id) for t in tickets] + [
        VerifierSeat(node, None) for node in stand_ins
    ]:
        if len(seats) < count and seat.node not in barred:
            seats.setdefault(seat.node, seat)
    return tuple(seats.values())


def open_verification(ledger: Ledger, block: Block) -> None:
    """Draw a block's verifiers by its hash, so that its miner cannot know them before it has won."""
    seats = draw_verifiers(ledger, block.hash, block.height, ledger.params.verifiers, barred=[block.miner])
    nonce = block.work.lucky.body.nonce
    verification = Verification(block.hash, block.height, ledger.head.clock_ms, block.miner, nonce, seats)
    VERIFICATIONS.put(ledger.state, block.hash, verification)


def compute_digest(verifier: bytes, block: bytes, precursor: bytes) -> bytes:
    """A verifier's commitment. It covers the verifier's name, so that a copy is of no use to another.

    It needs no salt, since the precursor itself cannot be guessed.
    """
    return hash_of("verification", verifier, block, precursor)


def process_collection(ledger: Ledger, transaction: Transaction, collection: CollectVerifications) -> None:
    verification = record_collection(ledger, transaction, collection)
    fine_for_missing_digests(ledger, verification)
    claims.note_verifiers(ledger, verification)


def process_reveal(ledger: Ledger, verifier: bytes, reveal: RevealPrecursor) -> None:
    verification = record_reveal(ledger, verifier, reveal)
    # An approval of the tip is paid by this block's coinbase.
    if verifier in verification.approvals and verification.block != ledger.head.tip.hash:
        pay_late_approval(ledger, verification, verifier)


def record_collection(
    ledger: Ledger, transaction: Transaction, collection: CollectVerifications
) -> Verification:
    verification = _load_verification(ledger, collection.block)
    require(transaction.signer == verification.miner, Reason.NOT_A_MEMBER)
    require(verification.collection is None, Reason.DUPLICATE)
    digests: dict[bytes, bytes] = {}
    for signed in collection.digests:
        require(
            signed.signer in verification.verifiers and signed.body.block == verification.block,
            Reason.NOT_ASKED,
        )
        require(signed.signer not in digests, Reason.DUPLICATE)
        signed.check(ledger.network)
        digests[signed.signer] = signed.body.digest
    require(len(digests) >= verification.majority, Reason.TOO_FEW_APPROVALS)
    verification = replace(verification, collection=transaction.id, digests=tuple(digests.items()))
    VERIFICATIONS.put(ledger.state, verification.block, verification)
    return verification


def record_reveal(ledger: Ledger, verifier: bytes, reveal: RevealPrecursor) -> Verification:
    """A reveal approves only with a collected digest. Any other still shows that the verifier is there."""
    verification = _load_verification(ledger, reveal.block)
    require(verifier in verification.verifiers, Reason.NOT_ASKED)
    require(verifier not in verification.answered, Reason.DUPLICATE)
    require(reveal.collection == verification.collection, Reason.NOT_COLLECTED)
    require(compute_nonce(reveal.precursor) == verification.nonce, Reason.WRONG_PRECURSOR)
    verification = replace(
        verification, precursor=reveal.precursor, answered=(*verification.answered, verifier)
    )
    if (verifier, compute_digest(verifier, verification.block, reveal.precursor)) in verification.digests:
        verification = replace(verification, approvals=(*verification.approvals, verifier))
    VERIFICATIONS.put(ledger.state, verification.block, verification)
    return verification


def _load_verification(ledger: Ledger, block: bytes) -> Verification:
    verification = VERIFICATIONS.get(ledger.state, block)
    if verification is None:
        raise Invalid(Reason.UNKNOWN_BLOCK)
    return verification


def advance_verifications(ledger: Ledger) -> None:
    """Close the verifications that are complete or overdue, and fine the verifiers who never answered."""
    params = ledger.params
    for verification in VERIFICATIONS.values(ledger.state):
        absent = [
            seat.ticket
            for seat in verification.seats
            if seat.ticket and seat.node not in verification.answered
        ]
        is_late = ledger.height > verification.height + params.late_reveal_blocks
        if absent and not (is_late and ledger.head.clock_ms > verification.clock_ms + params.late_reveal_ms):
            continue
        VERIFICATIONS.delete(ledger.state, verification.block)
        for ticket_id in absent:
            if ticket := TICKETS.get(ledger.state, ticket_id):
                end_ticket(ledger, ticket, params.no_show_percent)
