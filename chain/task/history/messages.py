"""IT_RES, the "iteration result" of the paper's "Training": what a miner announces after each iteration."""

from collections.abc import Callable
from typing import Annotated, Literal

from msgspec import Meta

from chain.codec import U16, U32, U63, ZERO_HASH, Hash, Record
from chain.crypto.hashes import hash_bulk, hash_of
from chain.crypto.signed import Signed
from chain.errors import Invalid, Reason, require
from chain.task.history.map_compression import CompressedMap, compress_map
from chain.task.spec.definition import MAX_MINERS
from chain.work import ENTRY, StateHashes, check_message_map

# The most peer messages that one iteration may apply, which bounds the evidence for it. Only a miner's first
# iteration may apply more, since a recruit has the whole history to catch up on.
MAX_APPLIED = 4_096

Metric = Annotated[float, Meta(ge=-1e300, le=1e300)]


class MessageSpan(Record, frozen=True):
    """A stretch of one peer's messages that an iteration applied: from `start` to just before `stop`."""

    # The peer's index in the task state's members.
    member: U16
    start: U32
    stop: U32
    # The ID of the last of them. Each message names the one before, so this fixes them all.
    tip: Hash
    # Whether they are taken out of the tally again, because their author was removed.
    is_undone: bool = False

    @property
    def count_after(self) -> int:
        """How many of that peer's messages are in the tally once this span is dealt with."""
        return self.start if self.is_undone else self.stop


class Iteration(Record, frozen=True, tag="it_res"):
    """A miner's account of one training iteration: the signed part of IT_RES.

    It starts from the state in which `previous` ended, and names every other input. So anyone with the
    history and the data can replay it.
    """

    version: Literal[1]
    session: Hash
    run: U32
    # How many iterations this miner did before this one in the run.
    number: U32
    # The ID of its message before, or ZERO_HASH.
    previous: Hash
    # The index of the roster by which the batches were shared out.
    roster: U16
    # Its place in the run's schedule, which counts all miners' iterations together.
    step: U63
    batch_hash: Hash
    applied: Annotated[tuple[MessageSpan, ...], Meta(max_length=2 * MAX_MINERS)]
    # The hash of the message map, which travels beside the signed part.
    map_hash: Hash
    loss: Metric
    accuracy: Metric
    # The task's first metric on the validation data, given with a miner's last iteration of each epoch.
    validation: Metric | None
    # Empty, or the way in which training blew up.
    divergence: Annotated[str, Meta(max_length=32)]
    started_ms: U63
    finished_ms: U63
    # The hashes of the miner's state after the iteration.
    end: StateHashes
    # The hash of the nonce precursor. The precursor stays secret, so that knowing it proves a replay.
    nonce: Hash
    # The hash of the block that the iteration `commitment_iterations` after this one will mine. Committing
    # early keeps a miner from varying the block to get more tries (the paper's "Mining").
    zero_nonce_block: Hash


SignedIteration = Signed[Iteration]
Lookup = Callable[[bytes], SignedIteration | None]


class ItRes(Record, frozen=True):
    """A whole IT_RES message: a miner's signed account of an iteration, and the update that it produced."""

    signed: Signed[Iteration]
    # The message map as it travels and rests. Read `message_map` instead.
    carried_map: bytes | CompressedMap

    @classmethod
    def compress(cls, signed: Signed[Iteration], message_map: bytes) -> "ItRes":
        return cls(signed, compress_map(message_map))

    @property
    def message_map(self) -> bytes:
        """It is expanded anew each time, since roles hold thousands of messages."""
        return self.carried_map if isinstance(self.carried_map, bytes) else self.carried_map.expand()

    @property
    def entry_count(self) -> int:
        carried = self.carried_map
        return len(carried) // ENTRY.itemsize if isinstance(carried, bytes) else carried.count

    @property
    def carried_bytes(self) -> int:
        return len(self.carried_map if isinstance(self.carried_map, bytes) else self.carried_map.data)

    def check(self, network: bytes, session: bytes, parameter_count: int) -> None:
        require(self.signed.body.session == session, Reason.WRONG_SESSION)
        self.signed.check(network)
        require(self.entry_count <= parameter_count, Reason.BAD_MESSAGE_MAP, "it is longer than the model")
        message_map = self.message_map
        matches = hash_bulk(message_map) == self.signed.body.map_hash
        require(matches, Reason.BAD_MESSAGE_MAP, "it does not match its hash")
        check_message_map(message_map, parameter_count)


def compute_nonce(precursor: bytes) -> bytes:
    return hash_of("nonce", precursor)


def follows(message: SignedIteration, previous: SignedIteration | None) -> bool:
    """Whether `message` comes right after `previous` in one miner's run, or is its first if that is None."""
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
