"""A block that waits for its verifiers."""

from collections.abc import Iterable
from contextlib import suppress

from chain.errors import Invalid, Reason, require
from chain.ledger.state.ledger import Ledger, Rulebook
from chain.ledger.state.tables import HEAD, RULES_VERSION, VERIFICATIONS, find_task
from chain.ledger.transition import apply_block, apply_transaction
from chain.ledger.types.block import Block, VerifiedBlock
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.records import Verification
from chain.ledger.types.transactions import CollectVerifications, RevealPrecursor, Transaction
from chain.storage import Overlay, ReadableStore


def find_verified_block(transaction: Transaction) -> bytes | None:
    """The hash of the block whose verification this transaction is part of, if it is part of one."""
    payload = transaction.body.payload
    return payload.block if isinstance(payload, CollectVerifications | RevealPrecursor) else None


class PendingBlock:
    """A block that is valid by the ledger's rules, with the approvals that it has gathered so far.

    Making one applies the block, and raises `Invalid` if that fails. The replica follows it only once a
    majority of its verifiers has approved, since only they know whether its training was real.
    """

    def __init__(
        self, rulebook: Rulebook, genesis: Genesis, parent_state: ReadableStore, block: Block
    ) -> None:
        state = apply_block(rulebook, genesis, parent_state, block)
        self.block, self.changes = block, state.list_changes()
        # From after the block, since an upgrade's own block is mined in a session that its parent lacks.
        self.task = find_task(state, block.work.task)
        # A copy of the little that a verification needs, so that it outlasts moves of the tip.
        kept = Overlay()
        for key in (HEAD.prefix, RULES_VERSION.prefix, VERIFICATIONS.prefix + block.hash):
            kept.writes[key] = state.get(key)
        self._ledger = Ledger(rulebook, genesis, kept)
        self._approval: list[Transaction] = []

    @property
    def verification(self) -> Verification:
        return VERIFICATIONS.values(self._ledger.state)[0]

    def has_approval(self, transaction_id: bytes) -> bool:
        return any(transaction.id == transaction_id for transaction in self._approval)

    def add_verification(self, transaction: Transaction) -> None:
        require(find_verified_block(transaction) == self.block.hash, Reason.UNKNOWN_BLOCK)
        self._ledger.apply_atomically(apply_transaction, transaction)
        self._approval.append(transaction)

    def add_verifications(self, transactions: Iterable[Transaction]) -> None:
        """Those of them that apply."""
        for transaction in transactions:
            with suppress(Invalid):
                self.add_verification(transaction)

    def to_verified(self) -> VerifiedBlock:
        require(self.verification.is_approved, Reason.TOO_FEW_APPROVALS)
        return VerifiedBlock(self.block, tuple(self._approval))
