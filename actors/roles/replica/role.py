"""What a replica does with blocks, transactions and its peers."""

import logging
from collections import Counter, deque
from collections.abc import Sequence

from actors.core import wire
from actors.core.context import IDLE_SLOWDOWN, RoleSetup, is_idle
from actors.core.role import Role
from actors.roles.replica.candidates import PendingBlock, find_verified_block
from actors.roles.replica.chain_store import ChainStore, Reorganisation, read_active_block
from actors.roles.replica.double_votes import DoubleVoteWatch
from actors.roles.replica.followers import Followers
from actors.roles.replica.mempool import Mempool
from chain.codec import decode, encode
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.upgrade import check_upgrade
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import UPGRADES, height_key
from chain.ledger.transition import check_not_from_future, is_better_chain
from chain.ledger.types.block import Block, VerifiedBlock, peek_block_version
from chain.ledger.types.records import ChainHead
from chain.ledger.types.transactions import ReportBlock, Transaction, TransactionBody, Upgrade

logger = logging.getLogger(__name__)

_TIP_INTERVAL_MS = 1_000
_SYNC_BYTES = 4 << 20
_SYNC_BLOCKS = 128
_MAX_PENDING = 64
_REMEMBERED_BLOCKS = 8


class Replica(Role):
    """The role that validates blocks and transactions, relays them, and serves the other roles."""

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.chain = ChainStore(setup.rulebook, setup.genesis, self.context.store)
        self.mempool = Mempool(setup.rulebook, setup.genesis, self.context.store)
        tip = read_active_block(self.context.store, self.chain.head.tip.height, setup.rulebook)
        self.mempool.refill(tip.approval if tip else ())
        self.followers = Followers(self.context, self.chain, self.mempool)
        self._double_votes = DoubleVoteWatch(self.context.network, self.context.params, self.context.store)
        self.pending: dict[bytes, PendingBlock] = {}
        self.rejections: Counter[Reason] = Counter()
        self._fresh: list[Transaction] = []
        # What the last blocks held. A wallet that posts one again must not hear that it was refused.
        self._mined: deque[set[bytes]] = deque(maxlen=_REMEMBERED_BLOCKS)

    def receive(self, sender: bytes, message: wire.Message) -> None:
        is_peer = sender in self.context.setup.replicas
        match message:
            case wire.Follow():
                self.followers.add(sender, message)
            case wire.WantTip():
                self.context.send([sender], wire.Tip(self.chain.head))
            case wire.Submit(transactions):
                self._receive_transactions(sender, transactions, is_peer)
            case wire.NewBlock():
                self._receive_block(sender, message, is_peer)
            case wire.Tip(head) if is_peer and self._is_ahead(head):
                self._ask_for_blocks(sender)
            case wire.WantBlocks(locator):
                self._serve_blocks(sender, locator)
            case wire.Blocks():
                self._receive_verified(sender, message)
            case wire.UpgradeApproval(vote):
                self.followers.add_upgrade_vote(vote)

    def act(self) -> None:
        if self._fresh:
            self.context.gossip(wire.Submit(tuple(self._fresh)))
            self._fresh = []
        slowdown = IDLE_SLOWDOWN if is_idle(self.context, self.chain.head) else 1
        if self.context.throttle("tip", _TIP_INTERVAL_MS * slowdown):
            self.context.send(self.context.setup.replicas, wire.Tip(self.chain.head))
        self.followers.act()

    def _is_ahead(self, head: ChainHead) -> bool:
        return is_better_chain(head, self.chain.head) or head.checkpoint_height > self.chain.final_height

    def _report_double_votes(self, transactions: Sequence[Transaction]) -> None:
        for report in self._double_votes.find_reports(self.chain.head.checkpoint_poll, transactions):
            self._receive_transactions(
                self.context.node, [self.context.sign(TransactionBody(report))], is_peer=False
            )

    def _receive_transactions(
        self, sender: bytes, transactions: Sequence[Transaction], is_peer: bool
    ) -> None:
        self._report_double_votes(transactions)
        for transaction in transactions:
            try:
                self.add_transaction(transaction)
            except Invalid as error:
                is_known = error.reason is Reason.DUPLICATE or any(transaction.id in it for it in self._mined)
                # An unknown input may be one that this replica has yet to see, or saw spent before a restart.
                # The payment may still land, so only the wallet's own view of its coins settles it.
                is_final = not is_known and error.reason is not Reason.UNKNOWN_INPUT
                if transaction.body.inputs and not is_peer and is_final:
                    self.context.send([sender], wire.Refusal(transaction.id, str(error)))
            else:
                if not is_peer:
                    self._fresh.append(transaction)

    def add_transaction(self, transaction: Transaction) -> None:
        pending = self.pending.get(find_verified_block(transaction) or b"")
        if pending is None:
            self.mempool.add(transaction)
            self.followers.is_template_stale = True
            return
        pending.add_verification(transaction)
        if pending.verification.is_approved:
            self._connect(pending)

    def _receive_block(self, sender: bytes, message: wire.NewBlock, is_peer: bool) -> None:
        claim = message.claim
        block = Block(claim.body.header, claim.body.work, message.transactions)
        if self.chain.has_block(block.hash):
            return
        try:
            # Or a miner could spam under a throwaway key, and keep its stake.
            require(claim.signer == block.miner, Reason.NOT_A_MEMBER, "its claim is not its miner's")
            claim.check(self.context.network)
            pending = self.pending.get(block.hash) or self._add_candidate(block)
        except Invalid as error:
            self.rejections[error.reason] += 1
            logger.info("rejected block %s at height %d: %s", block.hash.hex()[:12], block.height, error)
            if error.reason is Reason.UNKNOWN_PARENT and is_peer:
                self._ask_for_blocks(sender)
            # Try a report of the miner. The mempool refuses it unless the block's work is provably false.
            self._receive_transactions(
                sender, [self.context.sign(TransactionBody(ReportBlock(claim)))], is_peer=False
            )
            return
        # A block hash covers neither signatures nor the proof, so pass on only the copy that was checked.
        block = pending.block
        if not is_peer and claim.body.work == block.work:
            self.context.gossip(wire.NewBlock(claim, block.transactions))
        # Roles replay only iterations of their own rules.
        if pending.task and block.version == self.context.rules.version:
            self.followers.announce(
                wire.Candidate(block.header, block.work, pending.task, pending.verification)
            )

    def _add_candidate(self, block: Block) -> PendingBlock:
        if parent := self.pending.get(block.parent):
            # Its child holds the proof that it was verified.
            parent.add_verifications(block.transactions)
            require(parent.verification.is_approved, Reason.UNKNOWN_PARENT)
            self._connect(parent)
        pending = self.pending[block.hash] = self._check_block(block)
        if len(self.pending) > _MAX_PENDING:
            del self.pending[next(iter(self.pending))]
        return pending

    def _check_block(self, block: Block) -> PendingBlock:
        setup = self.context.setup
        self._report_double_votes(block.transactions)
        check_not_from_future(self.context.params, block, self.context.now_ms)
        return PendingBlock(setup.rulebook, setup.genesis, self.chain.open_state(block.parent), block)

    def _connect(self, pending: PendingBlock) -> None:
        verified = pending.to_verified()
        self.pending.pop(verified.block.hash, None)
        change = self.chain.add_block(verified, pending.changes)
        if change is not None:
            self._follow(change)

    def _follow(self, change: Reorganisation) -> None:
        """Displaced transactions return to the mempool, after the new tip's approval."""
        tip = change.applied[-1]
        logger.info(
            "height %d is %s, undoing %d", tip.block.height, tip.block.hash.hex()[:12], len(change.undone)
        )
        mined = {transaction.id for stored in change.applied for transaction in stored.block.transactions}
        displaced = [transaction for stored in change.undone for transaction in stored.block.transactions[1:]]
        waiting = [*tip.approval, *displaced, *self.mempool.list_transactions()]
        self.mempool.refill(transaction for transaction in waiting if transaction.id not in mined)
        # The winning side of a partition may never have heard of them.
        self._fresh += [transaction for transaction in displaced if transaction.id in self.mempool.entries]
        if change.undone:
            self._mined.clear()
        self._mined.append(mined)
        # One that a verified rival has long left behind is of no more use, and may be large.
        lowest = tip.block.height - _REMEMBERED_BLOCKS
        self.pending = {key: it for key, it in self.pending.items() if it.block.height >= lowest}

    def _ask_for_blocks(self, peer: bytes, newest: tuple[bytes, ...] = ()) -> None:
        if newest or self.context.throttle(("sync", peer), _TIP_INTERVAL_MS // 2):
            self.context.send([peer], wire.WantBlocks(newest + self.chain.make_locator()))

    def _serve_blocks(self, peer: bytes, locator: Sequence[bytes]) -> None:
        shared = next((height for height in map(self.chain.find_height, locator) if height is not None), 0)
        blocks: list[bytes] = []
        upgrades: list[Upgrade] = []
        for stored in self.chain.list_active(shared + 1):
            blocks.append(encode(stored))
            if upgrade := UPGRADES.get(self.context.store, height_key(stored.block.height)):
                upgrades.append(upgrade)
            if sum(map(len, blocks)) >= _SYNC_BYTES or len(blocks) >= _SYNC_BLOCKS:
                break
        if blocks:
            self.context.send([peer], wire.Blocks(tuple(blocks), tuple(upgrades)))

    def _receive_verified(self, peer: bytes, message: wire.Blocks) -> None:
        require(message.blocks, Reason.MALFORMED)
        for place, data in enumerate(message.blocks):
            stored = self._decode_block(data, message.upgrades)
            try:
                if not self.chain.has_block(stored.block.hash):
                    self.add_verified(stored)
            except Invalid as error:
                # This fork is never followed. But if it is final too, its later blocks show who is to blame.
                for later in message.blocks[place + 1 :] if error.reason is Reason.BELOW_CHECKPOINT else ():
                    self._report_double_votes(self._decode_block(later, message.upgrades).block.transactions)
                raise
        self._ask_for_blocks(peer, (stored.block.hash,))

    def _decode_block(self, data: bytes, upgrades: Sequence[Upgrade]) -> VerifiedBlock:
        """A block of unknown rules stops this replica, if a quorum has truly approved those rules."""
        rulebook, version = self.context.setup.rulebook, peek_block_version(data)
        if version > rulebook.current.version:
            upgrade = next((it for it in upgrades if it.version == version), None)
            if upgrade is None:
                raise Invalid(Reason.WRONG_RULES, f"no upgrade leads to version {version}")
            check_upgrade(
                Ledger(rulebook, self.context.genesis, self.chain.open_state(upgrade.parent)), upgrade
            )
        return decode(rulebook.find(version).block_type, data)

    def add_verified(self, stored: VerifiedBlock) -> None:
        try:
            pending = self._check_block(stored.block)
            pending.add_verifications(stored.approval)
            self._connect(pending)
        except Invalid as error:
            self.rejections[error.reason] += 1
            raise
