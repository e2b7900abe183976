"""What the ledger remembers, other than tasks."""

from typing import Annotated

from msgspec import Meta

from chain.codec import Record
from chain.task.spec.selection import Preferences, TicketRole


class Coin(Record, frozen=True):
    atoms: int
    spendable_height: int = 0


class Ticket(Record, frozen=True):
    id: bytes
    owner: bytes
    role: TicketRole
    preferences: Preferences
    vrf_key: bytes
    stake_atoms: int
    live_height: int
    expiry_height: int
    # When it last came back from a draw that it did not win, on the chain's clock.
    returned_ms: int = 0


class BlockIndexEntry(Record, frozen=True):
    """What later rules need to know of a block on the active chain."""

    hash: bytes
    height: int
    time_ms: int
    bits: int
    miner: bytes
    # The target for its child, before any easing.
    next_bits: int
    is_from_client_task: bool = False


class VerifierSeat(Record, frozen=True):
    node: bytes
    # None for a genesis verifier who stands in.
    ticket: bytes | None


class Verification(Record, frozen=True):
    """A block's verification. It stays in the ledger until every juror has answered or is called absent."""

    block: bytes
    height: int
    clock_ms: int
    miner: bytes
    nonce: bytes
    seats: tuple[VerifierSeat, ...]
    collection: bytes | None = None
    digests: tuple[tuple[bytes, bytes], ...] = ()
    precursor: bytes | None = None
    approvals: tuple[bytes, ...] = ()
    answered: tuple[bytes, ...] = ()

    @property
    def verifiers(self) -> list[bytes]:
        return [seat.node for seat in self.seats]

    @property
    def majority(self) -> int:
        return len(self.seats) // 2 + 1

    @property
    def is_approved(self) -> bool:
        return len(self.approvals) >= self.majority


class CheckpointPoll(Record, frozen=True):
    """The vote on a checkpoint. Where verifiers are few, one of them holds several seats."""

    height: int
    block: bytes
    seats: tuple[bytes, ...]
    voters: tuple[bytes, ...] = ()


class ChainHead(Record, frozen=True):
    recent: Annotated[tuple[BlockIndexEntry, ...], Meta(min_length=1)]
    # Block times with long gaps cut short. Deadlines run on it, so none passes while the network is down.
    clock_ms: int
    work: bytes
    supply_atoms: int
    # Forfeited stakes, which the next block pays out with its fees.
    forfeit_atoms: int
    ticket_price_atoms: int
    previous_ticket_pool: int
    checkpoint_height: int
    checkpoint_poll: CheckpointPoll | None

    @property
    def tip(self) -> BlockIndexEntry:
        return self.recent[-1]


class Reward(Record, frozen=True):
    """What a block's coinbase has to share out. A replica sends it to its miners with each template."""

    subsidy_atoms: int
    fee_atoms: int
    # The parent's verifiers whose approvals this block holds. Each is paid one share.
    verifiers: tuple[bytes, ...]
    # Into how many shares the verifiers' part is cut. A share that nobody is paid is not minted.
    verifier_shares: int
