"""What the ledger remembers, other than tasks."""

from typing import Annotated

from msgspec import Meta

from chain.codec import Record
from chain.task.spec.selection import Preferences, TicketRole


class Coin(Record, frozen=True):
    """An unspent output. Its owner and its origin are in the key under which it is stored."""

    atoms: int
    # Set for a block's reward, a bond and a returned ticket, which have to wait.
    spendable_height: int = 0


class Ticket(Record, frozen=True):
    """A stake that enters its owner in the draws for one role (the paper's "Staking")."""

    id: bytes
    owner: bytes
    role: TicketRole
    preferences: Preferences
    # The public key for the owner's VRF proofs. It is fixed at purchase, before any draw's seed is known.
    vrf_key: bytes
    stake_atoms: int
    live_height: int
    expiry_height: int
    # When an application of its holder last lapsed. Under the first rules, when it came back from a draw.
    returned_ms: int = 0


class Summons(Record, frozen=True):
    """The stake of a node that a task removed as absent. It is burnt unless the node answers in time."""

    task: bytes
    node: bytes
    stake_atoms: int
    deadline_ms: int


class TipWork(Record, frozen=True):
    """The iteration of a client's task that mined the tip, and the subsidy that its miner claims for it."""

    task: bytes
    message: bytes
    claim_atoms: int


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
    """A node that was drawn to verify, and the ticket that is fined if it stays silent about a block."""

    node: bytes
    # None for a stand-in.
    ticket: bytes | None


class Verification(Record, frozen=True):
    """How far a block's verifiers have come in approving it (the paper's "Verification").

    It stays in the ledger until every verifier with a ticket at stake has answered, or has been fined as
    absent.
    """

    block: bytes
    height: int
    clock_ms: int
    miner: bytes
    # The lucky iteration's nonce. A revealed precursor must hash to it.
    nonce: bytes
    seats: tuple[VerifierSeat, ...]
    # The ID of the miner's COLLECT_VERIFICATIONS, and the (verifier, digest) pairs in it.
    collection: bytes | None = None
    digests: tuple[tuple[bytes, bytes], ...] = ()
    precursor: bytes | None = None
    # The verifiers whose reveal matched a collected digest, and all who revealed, matching or not.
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


class Bond(Record, frozen=True):
    """A checkpoint validator's stake. It lies among its owner's coins, locked until `release_height`."""

    # The ticket that it came from.
    ticket: bytes
    stake_atoms: int
    first_height: int
    release_height: int


class ChainHead(Record, frozen=True):
    """The ledger's single values, such as its latest blocks, its clock and the price of a ticket."""

    recent: Annotated[tuple[BlockIndexEntry, ...], Meta(min_length=1)]
    # The chain's clock: the sum of the gaps between blocks, with long ones cut short. Deadlines run on it, so
    # none passes while the network is down.
    clock_ms: int
    # The total work of the chain, as 32 big-endian bytes, so that comparing the bytes compares the numbers.
    work: bytes
    supply_atoms: int
    # Forfeited stakes, which the next block pays out with its fees.
    forfeit_atoms: int
    ticket_price_atoms: int
    # How many tickets there were when the price was last due to change.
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
