"""What a replica does with blocks, transactions and its peers."""

import logging
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import IDLE_SLOWDOWN, RoleSetup, is_idle
from actors.core.enrolment import Enroller
from actors.core.role import Role
from actors.roles.replica.candidates import PendingBlock, find_verified_block
from actors.roles.replica.catching_up import CatchUp
from actors.roles.replica.chain_store import ChainStore, Reorganisation, read_active_block
from actors.roles.replica.double_votes import DoubleVoteWatch
from actors.roles.replica.followers import Followers
from actors.roles.replica.mempool import Mempool
from actors.roles.replica.queries import query_stakeholders
from actors.roles.replica.relay import Relay
from chain.codec import decode, encode
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.upgrade import check_upgrade
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import UPGRADES, height_key
from chain.ledger.transition import check_not_from_future, is_better_chain
from chain.ledger.types.block import Block, VerifiedBlock, peek_block_version
from chain.ledger.types.records import ChainHead
from chain.ledger.types.transactions import (
    ReportBlock,
    ReportDoubleVote,
    Transaction,
    TransactionBody,
    Upgrade,
)

logger = logging.getLogger(__name__)

_TIP_INTERVAL_MS = 1_000
_SYNC_BYTES = 4 << 20
_SYNC_BLOCKS = 128
_MAX_PENDING = 64
_REMEMBERED_BLOCKS = 8
# What is wrong on every fork and at every time, so that no honest replica has passed it on.
_PROVABLE = (Reason.BAD_SIGNATURE, Reason.BAD_MERKLE_ROOT, Reason.INSUFFICIENT_WORK, Reason.MISSING_COINBASE)

# Where a transaction or a block comes from: a role or a replica of this site, or another site.
Origin = Literal["role", "peer", "neighbour"]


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
        self._enroller = Enroller(self.context, "replica")
        self._relay = Relay(self.context, self._has_item)
        self._catch_up = CatchUp(self.context, self._is_ahead)
        self._told_tip = b""

    def make_snapshot(self) -> wire.Checkpoint | None:
        """An operator's order: keep the state after the last final block, for newcomers to start from."""
        return self.chain.make_snapshot()

    def receive(self, sender: bytes, message: wire.Message) -> None:
        origin: Origin = "peer" if sender in self.context.setup.replicas else "role"
        match message:
            case wire.Follow():
                self.followers.add(sender, message)
            case wire.WantTip():
                self.context.send([sender], wire.Tip(self.chain.head))
            case wire.Submit() | wire.NewBlock() | wire.UpgradeApproval():
                self._receive_item(sender, message, origin)
            case wire.Tip(head) if origin == "peer":
                if self._is_ahead(head):
                    self._ask_for_blocks(sender)
            case wire.WantBlocks(locator):
                self._serve_blocks(sender, locator)
            case wire.Blocks():
                self._receive_verified(sender, message)
            case _ if sender == self.context.setup.gateway:
                self._receive_from_gateway(sender, message)
            case _ if self._relay.neighbours:
                self._receive_from_neighbour(sender, message)

    def _receive_item(self, sender: bytes, item: wire.Item, origin: Origin) -> None:
        match item:
            case wire.Submit(transactions):
                self._receive_transactions(sender, transactions, origin)
            case wire.NewBlock():
                self._receive_block(sender, item, origin)
            case wire.UpgradeApproval(vote):
                self.followers.add_upgrade_vote(vote)
                if origin == "neighbour":
                    self.context.gossip(item)
                self._relay.offer(vote.id, item)

    def _receive_from_gateway(self, gateway: bytes, message: wire.Message) -> None:
        match message:
            case wire.Enrolled():
                self._enroller.receive(gateway)
            case wire.Neighbours(sites):
                self._tell_tip(self._relay.take_neighbours(sites))
            case wire.WantStakeholders(nodes):
                found = query_stakeholders(self.context.store, nodes)
                self.context.send([gateway], wire.Stakeholders(nodes, found))

    def _receive_from_neighbour(self, sender: bytes, message: wire.Message) -> None:
        match message:
            case wire.Tip(head):
                self._catch_up.take_tip(sender, head)
            case wire.Inventory(ids):
                self._relay.take_inventory(sender, ids)
            case wire.WantItems(ids):
                self._relay.serve(sender, ids)
            case wire.Items(items):
                for item in items:
                    with suppress(Invalid):
                        self._receive_item(sender, item, "neighbour")

    def _has_item(self, item_id: bytes) -> bool:
        is_block = item_id in self.pending or self.chain.has_block(item_id)
        is_approval = any(pending.has_approval(item_id) for pending in self.pending.values())
        is_mined = any(item_id in mined for mined in self._mined)
        has_vote = self.followers.has_upgrade_vote(item_id)
        return item_id in self.mempool.entries or is_block or is_approval or is_mined or has_vote

    def _blame(self, sender: bytes, error: Invalid) -> None:
        """Only for what another site has sent. The gateway bans that site if the fault is provable."""
        if error.reason in _PROVABLE and (gateway := self.context.setup.gateway):
            self.context.send([gateway], wire.Misbehaviour(sender, str(error)))

    def act(self) -> None:
        if self._fresh:
            self.context.gossip(wire.Submit(tuple(self._fresh)))
            self._fresh = []
        slowdown = IDLE_SLOWDOWN if is_idle(self.context, self.chain.head) else 1
        if self.context.throttle("tip", _TIP_INTERVAL_MS * slowdown):
            self.context.send(self.context.setup.replicas, wire.Tip(self.chain.head))
        self.followers.act()
        self._enroller.act()
        if self._relay.neighbours:
            self._keep_neighbours_informed()

    def _keep_neighbours_informed(self) -> None:
        """What waits is announced again, since a site that was a block behind may have refused it."""
        context, tip = self.context, self.chain.head.tip.hash
        if context.throttle("neighbours", 2 * context.params.probe_ms):
            self._told_tip = b""
            self._relay.offer_transactions(self.mempool.list_transactions()[: wire.MAX_ITEMS])
        if tip != self._told_tip and context.throttle("new tip", context.params.probe_ms // 5):
            self._told_tip = tip
            self._tell_tip(self._relay.neighbours)
        self._relay.act()
        if source := self._catch_up.pick_source():
            context.send([source], wire.WantBlocks(self.chain.make_locator()))

    def _tell_tip(self, sites: Sequence[bytes]) -> None:
        head = self.chain.head
        self.context.send(sites, wire.Tip(replace(head, recent=head.recent[-1:], checkpoint_poll=None)))

    def _is_ahead(self, head: ChainHead) -> bool:
        return is_better_chain(head, self.chain.head) or head.checkpoint_height > self.chain.final_height

    def _report_double_votes(self, transactions: Sequence[Transaction]) -> None:
        for report in self._double_votes.find_reports(self.chain.head.checkpoint_poll, transactions):
            self._post(report)

    def _post(self, report: ReportBlock | ReportDoubleVote) -> None:
        self._receive_transactions(self.context.node, [self.context.sign(TransactionBody(report))], "role")

    def _receive_transactions(
        self, sender: bytes, transactions: Sequence[Transaction], origin: Origin
    ) -> None:
        self._report_double_votes(transactions)
        for transaction in transactions:
            try:
                self.add_transaction(transaction, is_foreign=origin == "neighbour")
            except Invalid as error:
                if origin == "neighbour":
                    self._blame(sender, error)
                is_known = error.reason is Reason.DUPLICATE or any(transaction.id in it for it in self._mined)
                # An unknown input may be one that this replica has yet to see, or saw spent before a restart.
                # The payment may still land, so only the wallet's own view of its coins settles it.
                is_final = not is_known and error.reason is not Reason.UNKNOWN_INPUT
                if transaction.body.inputs and origin == "role" and is_final:
                    self.context.send([sender], wire.Refusal(transaction.id, str(error)))
            else:
                self._relay.offer_transactions([transaction])
                if origin != "peer":
                    self._fresh.append(transaction)

    def add_transaction(self, transaction: Transaction, is_foreign: bool = False) -> None:
        pending = self.pending.get(find_verified_block(transaction) or b"")
        if pending is None:
            self.mempool.add(transaction, is_foreign)
            self.followers.is_template_stale = True
            return
        pending.add_verification(transaction)
        if pending.verification.is_approved:
            self._connect(pending)

    def _receive_block(self, sender: bytes, message: wire.NewBlock, origin: Origin) -> None:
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
            if error.reason is Reason.UNKNOWN_PARENT and origin == "peer":
                self._ask_for_blocks(sender)
            if origin == "neighbour":
                self._blame(sender, error)
            # Try a report of the miner. The mempool refuses it unless the block's work is provably false.
            self._post(ReportBlock(claim))
            return
        # A block hash covers neither signatures nor the proof, so pass on only the copy that was checked.
        block = pending.block
        if claim.body.work == block.work:
            self._relay.offer(block.hash, wire.NewBlock(claim, block.transactions))
            if origin != "peer":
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
                    self._catch_up.note_progress(peer)
            except Invalid as error:
                if peer not in self.context.setup.replicas:
                    self._blame(peer, error)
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
