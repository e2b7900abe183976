"""A block's verifiers: drawing them, their commitments and reveals, and their absence."""

from collections.abc import Container

from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.block import Block
from chain.ledger.ledger import Ledger
from chain.ledger.records import Juror, Review
from chain.ledger.state import REVIEWS, TICKETS
from chain.ledger.tickets import end_ticket, list_live
from chain.ledger.transactions import CollectVerifications, RevealPrecursor, Transaction
from chain.task.messages import compute_nonce


def draw_verifiers(
    ledger: Ledger, seed: bytes, height: int, count: int, barred: Container[bytes] = ()
) -> tuple[Juror, ...]:
    """Different nodes, each with a chance by its tickets that were live at the seed's height."""
    tickets = list_live(TICKETS.values(ledger.state), "verifier", height)
    tickets.sort(key=lambda ticket: hash_of("verifier", seed, ticket.id))
    stand_ins = sorted(ledger.genesis.verifiers, key=lambda node: hash_of("stand-in", seed, node))
    jurors: dict[bytes, Juror] = {}
    for juror in [Juror(t.owner, t.id) for t in tickets] + [Juror(node, None) for node in stand_ins]:
        if len(jurors) < count and juror.node not in barred:
            jurors.setdefault(juror.node, juror)
    return tuple(jurors.values())


def open_review(ledger: Ledger, block: Block) -> None:
    jurors = draw_verifiers(ledger, block.hash, block.height, ledger.params.verifiers, barred=[block.miner])
    nonce = block.work.lucky.body.nonce
    review = Review(block.hash, block.height, ledger.head.clock_ms, block.miner, nonce, jurors)
    REVIEWS.put(ledger.state, block.hash, review)


def compute_digest(verifier: bytes, block: bytes, precursor: bytes) -> bytes:
    """The precursor is as good as a salt, and the verifier's name keeps the digest from being copied."""
    return hash_of("verification", verifier, block, precursor)


def process_collection(ledger: Ledger, transaction: Transaction, collection: CollectVerifications) -> None:
    review = _load_review(ledger, collection.block)
    require(transaction.signer == review.miner, Reason.NOT_A_MEMBER)
    require(review.collection is None, Reason.DUPLICATE)
    digests: dict[bytes, bytes] = {}
    for signed in collection.digests:
        require(signed.signer in review.verifiers and signed.body.block == review.block, Reason.NOT_ASKED)
        require(signed.signer not in digests, Reason.DUPLICATE)
        signed.check(ledger.network)
        digests[signed.signer] = signed.body.digest
    require(len(digests) >= review.majority, Reason.TOO_FEW_APPROVALS)
    review = replace(review, collection=transaction.id, digests=tuple(digests.items()))
    REVIEWS.put(ledger.state, review.block, review)


def process_reveal(ledger: Ledger, verifier: bytes, reveal: RevealPrecursor) -> None:
    """A reveal approves only with a collected digest. Any other still shows that the verifier is there."""
    review = _load_review(ledger, reveal.block)
    require(verifier in review.verifiers, Reason.NOT_ASKED)
    require(verifier not in review.answered, Reason.DUPLICATE)
    require(reveal.collection == review.collection, Reason.NOT_COLLECTED)
    require(compute_nonce(reveal.precursor) == review.nonce, Reason.WRONG_PRECURSOR)
    review = replace(review, precursor=reveal.precursor, answered=(*review.answered, verifier))
    if (verifier, compute_digest(verifier, review.block, reveal.precursor)) in review.digests:
        review = replace(review, approvals=(*review.approvals, verifier))
    REVIEWS.put(ledger.state, review.block, review)


def _load_review(ledger: Ledger, block: bytes) -> Review:
    review = REVIEWS.get(ledger.state, block)
    if review is None:
        raise Invalid(Reason.UNKNOWN_BLOCK)
    return review


def advance_reviews(ledger: Ledger) -> None:
    params = ledger.params
    for review in REVIEWS.values(ledger.state):
        absent = [
            juror.ticket for juror in review.jurors if juror.ticket and juror.node not in review.answered
        ]
        is_late = ledger.height > review.height + params.late_reveal_blocks
        if absent and not (is_late and ledger.head.clock_ms > review.clock_ms + params.late_reveal_ms):
            continue
        REVIEWS.delete(ledger.state, review.block)
        for ticket_id in absent:
            if ticket := TICKETS.get(ledger.state, ticket_id):
                end_ticket(ledger, ticket, params.no_show_percent)
