"""Taking in transactions and blocks: checking each, passing it on, and following verified blocks."""

import logging
from collections import Counter, deque
from collections.abc import Sequence
from typing import Literal

from actors.core import wire
from actors.core.context import Context
from actors.roles.replica.candidates import PendingBlock, find_verified_block
from actors.roles.replica.chain_store import ChainStore, Reorganisation
from actors.roles.replica.double_votes import DoubleVoteWatch
from actors.roles.replica.followers import Followers
from actors.roles.replica.mempool import Mempool
from actors.roles.replica.relay import Relay
from chain.errors import Invalid, Reason, require
from chain.ledger.transition import check_not_from_future
from chain.ledger.types.block import Block, VerifiedBlock
from chain.ledger.types.transactions import ReportBlock, ReportDoubleVote, Transaction, TransactionBody

logger = logging.getLogger(__name__)

_MAX_PENDING = 64
_REMEMBERED_BLOCKS = 8
# What is wrong with a block on every fork and at every time, so that no honest replica has passed it on.
_PROVABLE = (
    Reason.BAD_SIGNATURE, Reason.BAD_MERKLE_ROOT, Reason.INSUFFICIENT_WORK, Reason.MISSING_COINBASE,
    Reason.MALFORMED, Reason.NON_CANONICAL,
)  # fmt: skip

# Where a transaction or a block comes from: a role or a replica of this site, or another site.
Origin = Literal["role", "peer", "neighbour"]


class Intake:
    """The one way into the mempool and the chain, whoever the sender is."""

    def __init__(self, context: Context, chain: ChainStore, mempool: Mempool, followers: Followers) -> None:
        self._context, self._chain, self._mempool, self._followers = context, chain, mempool, followers
        self.relay = Relay(context, self._has_item)
        self.pending: dict[bytes, PendingBlock] = {}
        self.rejections: Counter[Reason] = Counter()
        self._double_votes = DoubleVoteWatch(context.network, context.params, context.store)
        self._fresh: list[Transaction] = []
        # What the last blocks held. A wallet that posts one again must not hear that it was refused.
        self._mined: deque[set[bytes]] = deque(maxlen=_REMEMBERED_BLOCKS)

    def take(self, sender: bytes, item: wire.Item, origin: Origin) -> None:
        match item:
            case wire.Submit(transactions):
                self._take_transactions(sender, transactions, origin)
            case wire.NewBlock():
                self._take_block(item, origin)
            case wire.UpgradeApproval(vote):
                self._followers.add_upgrade_vote(vote)
                if origin == "neighbour":
                    self._context.gossip(item)
                self.relay.offer(vote.id, item)

    def take_from_neighbour(self, sender: bytes, items: Sequence[wire.Item]) -> None:
        for item_id, item in self.relay.sift(sender, items):
            try:
                if not self._has_item(item_id):
                    self.take(sender, item, "neighbour")
            except Invalid as error:
                self.blame(sender, error)
            self.relay.settle(sender, item_id, item)

    def _has_item(self, item_id: bytes) -> bool:
        return (
            item_id in self._mempool.entries
            or item_id in self.pending
            or any(item_id in mined for mined in self._mined)
            or self._chain.has_block(item_id)
            or any(pending.has_approval(item_id) for pending in self.pending.values())
            or self._followers.has_upgrade_vote(item_id)
        )

    def blame(self, sender: bytes, error: Invalid) -> None:
        """Only for what another site has sent. The gateway bans that site if the fault is provable."""
        if error.reason in _PROVABLE and (gateway := self._context.setup.gateway):
            self._context.send([gateway], wire.Misbehaviour(sender, str(error)))

    def act(self) -> None:
        if self._fresh:
            self._context.gossip(wire.Submit(tuple(self._fresh)))
            self._fresh = []

    def start_afresh(self) -> None:
        """For when a snapshot has replaced the ledger's state."""
        self.pending.clear()
        self._mempool.refill([])

    # Transactions

    def report_double_votes(self, transactions: Sequence[Transaction]) -> None:
        for report in self._double_votes.find_reports(self._chain.head.checkpoint_poll, transactions):
            self._post(report)

    def _post(self, report: ReportBlock | ReportDoubleVote) -> None:
        self._take_transactions(self._context.node, [self._context.sign(TransactionBody(report))], "role")

    def _take_transactions(self, sender: bytes, transactions: Sequence[Transaction], origin: Origin) -> None:
        self.report_double_votes(transactions)
        for transaction in transactions:
            try:
                self._add_transaction(transaction, is_foreign=origin == "neighbour")
            except Invalid as error:
                if origin == "role":
                    self._refuse(sender, transaction, error)
                elif origin == "neighbour" and error.reason is Reason.BAD_SIGNATURE:
                    # Only its own signature proves a fault. One within it may be good on the sender's fork.
                    transaction.check(self._context.network)
            else:
                self.relay.offer_transactions([transaction])
                if origin != "peer":
                    self._fresh.append(transaction)

    def _refuse(self, sender: bytes, transaction: Transaction, error: Invalid) -> None:
        is_known = error.reason is Reason.DUPLICATE or any(transaction.id in it for it in self._mined)
        # An unknown input may be one that this replica has yet to see, or saw spent before a restart.
        # The payment may still land, so only the wallet's own view of its coins settles it.
        if transaction.body.inputs and not is_known and error.reason is not Reason.UNKNOWN_INPUT:
            self._context.send([sender], wire.Refusal(transaction.id, str(error)))

    def _add_transaction(self, transaction: Transaction, is_foreign: bool) -> None:
        pending = self.pending.get(find_verified_block(transaction) or b"")
        if pending is None:
            self._mempool.add(transaction, is_foreign)
            self._followers.is_template_stale = True
            return
        pending.add_verification(transaction)
        if pending.verification.is_approved:
            self._connect(pending)

    # Blocks

    def _take_block(self, message: wire.NewBlock, origin: Origin) -> None:
        context, claim = self._context, message.claim
        block = Block(claim.body.header, claim.body.work, message.transactions)
        if self._chain.has_block(block.hash) or (origin == "neighbour" and self._is_left_behind(block)):
            return
        try:
            # Or a miner could spam under a throwaway key, and keep its stake.
            require(claim.signer == block.miner, Reason.NOT_A_MEMBER, "its claim is not its miner's")
            claim.check(context.network)
            pending = self.pending.get(block.hash) or self._add_candidate(block)
        except Invalid as error:
            self.rejections[error.reason] += 1
            logger.info("rejected block %s at height %d: %s", block.hash.hex()[:12], block.height, error)
            # Try a report of the miner. The mempool refuses it unless the block's work is provably false.
            self._post(ReportBlock(claim))
            raise
        # A block hash covers neither signatures nor the proof, so pass on only the copy that was checked.
        block = pending.block
        if claim.body.work == block.work:
            self.relay.offer(block.hash, wire.NewBlock(claim, block.transactions))
            if origin != "peer":
                context.gossip(wire.NewBlock(claim, block.transactions))
        # Roles replay only iterations of their own rules.
        if pending.task and block.version == context.rules.version:
            self._followers.announce(
                wire.Candidate(block.header, block.work, pending.task, pending.verification)
            )

    def _is_left_behind(self, block: Block) -> bool:
        """To check a block on an old parent, all since must be undone. If its fork wins, syncing brings it.

        The parent's height counts, since the block's own is only a claim.
        """
        height = self._chain.find_any_height(block.parent)
        return height is not None and height < self._chain.head.tip.height - _REMEMBERED_BLOCKS

    def _add_candidate(self, block: Block) -> PendingBlock:
        if parent := self.pending.get(block.parent):
            # Its child holds the proof that it was verified.
            parent.add_verifications(block.transactions)
            require(parent.verification.is_approved, Reason.UNKNOWN_PARENT)
            self._connect(parent)
        pending = self.pending[block.hash] = self._check_block(block)
        if len(self.pending) > _MAX_PENDING:
            # A miner who floods pushes out only its own.
            ((miner, _),) = Counter(it.block.miner for it in self.pending.values()).most_common(1)
            del self.pending[next(key for key, it in self.pending.items() if it.block.miner == miner)]
        return pending

    def _check_block(self, block: Block) -> PendingBlock:
        setup = self._context.setup
        self.report_double_votes(block.transactions)
        check_not_from_future(self._context.params, block, self._context.now_ms)
        return PendingBlock(setup.rulebook, setup.genesis, self._chain.open_state(block.parent), block)

    def add_verified(self, stored: VerifiedBlock) -> None:
        try:
            pending = self._check_block(stored.block)
            pending.add_verifications(stored.approval)
            self._connect(pending)
        except Invalid as error:
            self.rejections[error.reason] += 1
            raise

    def _connect(self, pending: PendingBlock) -> None:
        verified = pending.to_verified()
        self.pending.pop(verified.block.hash, None)
        change = self._chain.add_block(verified, pending.changes)
        if change is not None:
            self._follow(change)

    def _follow(self, change: Reorganisation) -> None:
        """Displaced transactions return to the mempool, after the new tip's approval."""
        tip, mempool = change.applied[-1], self._mempool
        logger.info(
            "height %d is %s, undoing %d", tip.block.height, tip.block.hash.hex()[:12], len(change.undone)
        )
        mined = {transaction.id for stored in change.applied for transaction in stored.block.transactions}
        displaced = [transaction for stored in change.undone for transaction in stored.block.transactions[1:]]
        waiting = [*tip.approval, *displaced, *mempool.list_transactions()]
        mempool.refill(transaction for transaction in waiting if transaction.id not in mined)
        # The winning side of a partition may never have heard of them.
        self._fresh += [transaction for transaction in displaced if transaction.id in mempool.entries]
        if change.undone:
            self._mined.clear()
        self._mined.append(mined)
        # One that a verified rival has long left behind is of no more use, and may be large.
        lowest = tip.block.height - _REMEMBERED_BLOCKS
        for key in [key for key, it in self.pending.items() if it.block.height < lowest]:
            del self.pending[key]
