"""IT_RES: what a miner announces after each iteration."""

from collections.abc import Callable
from typing import Annotated, Literal

from msgspec import Meta

from chain.codec import U16, U32, U63, ZERO_HASH, Hash, Record
from chain.crypto.hashes import hash_bulk, hash_of
from chain.crypto.signed import Signed
from chain.errors import Invalid, Reason, require
from chain.task.spec.definition import MAX_MINERS
from chain.work import StateHashes, check_message_map

# Only a miner's first iteration may apply more, since a recruit has the whole history to catch up on.
MAX_APPLIED = 4_096

Metric = Annotated[float, Meta(ge=-1e300, le=1e300)]


class MessageSpan(Record, frozen=True):
    """A peer's messages from iteration `start` to just before `stop`, of which `tip` is the last."""

    member: U16
    start: U32
    stop: U32
    tip: Hash
    # Taken out of the tally again, because their author was removed.
    is_undone: bool = False


class Iteration(Record, frozen=True, tag="it_res"):
    """The signed part of IT_RES. It starts from the state in which `previous` ended."""

    version: Literal[1]
    session: Hash
    run: U32
    number: U32
    previous: Hash
    roster: U16
    step: U63
    batch_hash: Hash
    applied: Annotated[tuple[MessageSpan, ...], Meta(max_length=2 * MAX_MINERS)]
    map_hash: Hash
    loss: Metric
    accuracy: Metric
    validation: Metric | None
    divergence: Annotated[str, Meta(max_length=32)]
    started_ms: U63
    finished_ms: U63
    end: StateHashes
    nonce: Hash
    # What the iteration `commitment_iterations` after this one will mine.
    zero_nonce_block: Hash


SignedIteration = Signed[Iteration]
Lookup = Callable[[bytes], SignedIteration | None]


class ItRes(Record, frozen=True):
    signed: Signed[Iteration]
    message_map: bytes

    def check(self, network: bytes, session: bytes, parameter_count: int) -> None:
        require(self.signed.body.session == session, Reason.WRONG_SESSION)
        self.signed.check(network)
        matches = hash_bulk(self.message_map) == self.signed.body.map_hash
        require(matches, Reason.BAD_MESSAGE_MAP, "it does not match its hash")
        check_message_map(self.message_map, parameter_count)


def compute_nonce(precursor: bytes) -> bytes:
    return hash_of("nonce", precursor)


def follows(message: SignedIteration, previous: SignedIteration | None) -> bool:
    body = message.body
    if previous is None:
        return body.number == 0 and body.previous == ZERO_HASH
    same_run = (message.signer, body.session, body.run) == (
        previous.signer,
        previous.body.session,
        previous.body.run,
    )
    return same_run and body.number == previous.body.number + 1 and body.previous == previous.id


def list_causes(message: SignedIteration) -> list[bytes]:
    """The messages that must be recorded before this one."""
    named = (message.body.previous, *(span.tip for span in message.body.applied))
    return [cause for cause in named if cause != ZERO_HASH]


def resolve_span(span: MessageSpan, author: bytes, lookup: Lookup) -> list[SignedIteration]:
    """The messages that a span names, oldest first."""
    require(span.start < span.stop and span.tip != ZERO_HASH, Reason.BAD_SPAN)
    messages, wanted = [], span.tip
    for number in range(span.stop - 1, span.start - 1, -1):
        message = lookup(wanted)
        if message is None:
            raise Invalid(Reason.UNKNOWN_MESSAGE)
        require(message.signer == author and message.body.number == number, Reason.BAD_SPAN)
        messages.append(message)
        wanted = message.body.previous
    return messages[::-1]
