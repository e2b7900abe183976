"""The replica's role: which of its parts takes which message, and from whom."""

from collections.abc import Sequence

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import IDLE_SLOWDOWN, RoleSetup, is_idle
from actors.core.enrolment import Enroller
from actors.core.role import Role
from actors.roles.replica.block_sync import TIP_INTERVAL_MS, BlockSync
from actors.roles.replica.chain_store import ChainStore, read_active_block
from actors.roles.replica.followers import Followers
from actors.roles.replica.intake import Intake
from actors.roles.replica.mempool import Mempool
from actors.roles.replica.pruning import PruneOrder, PruneReport, prune_store
from actors.roles.replica.queries import query_stakeholders
from actors.roles.replica.snapshot_sync import SnapshotSync
from chain.errors import Invalid, Reason
from chain.ledger.types.block import VerifiedBlock


class Replica(Role):
    """The role that validates blocks and transactions, relays them, and serves the other roles."""

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        context = self.context
        self.chain = ChainStore(setup.rulebook, setup.genesis, context.store, setup.checkpoint)
        self.mempool = Mempool(setup.rulebook, setup.genesis, context.store)
        tip = read_active_block(context.store, self.chain.head.tip.height, setup.rulebook)
        self.mempool.refill(tip.approval if tip else ())
        self.followers = Followers(context, self.chain, self.mempool)
        self._intake = Intake(context, self.chain, self.mempool, self.followers)
        self.pending, self.rejections = self._intake.pending, self._intake.rejections
        self._relay = self._intake.relay
        self._blocks = BlockSync(context, self.chain, self._intake)
        self._snapshots = SnapshotSync(context, self.chain, self._intake)
        self._enroller = Enroller(context, "replica")
        self._told_tip = b""

    # The operator's orders

    def make_snapshot(self) -> wire.Checkpoint | None:
        """Keep the state after the last final block, for newcomers to start from. The peers copy it."""
        checkpoint = self.chain.make_snapshot()
        self._snapshots.announce()
        return checkpoint

    def prune(self, order: PruneOrder) -> PruneReport:
        """Give it again until the report says that it is done."""
        return prune_store(self.chain, self.context.store, order)

    def add_verified(self, stored: VerifiedBlock) -> None:
        self._intake.add_verified(stored)

    # Messages

    def receive(self, sender: bytes, message: wire.Message) -> None:
        setup = self.context.setup
        match message:
            case wire.Follow():
                # The gateway only routes by its view, and without one it would keep changing its replica.
                if self._snapshots.is_ready or sender == setup.gateway:
                    self.followers.add(sender, message)
            case wire.WantTip():
                self.context.send([sender], wire.Tip(self.chain.head))
            case wire.Submit() | wire.NewBlock() | wire.UpgradeApproval():
                self._receive_item(sender, message)
            case wire.WantBlocks(locator):
                self._blocks.serve(sender, locator)
            case wire.WantPiece():
                self._snapshots.serve(sender, message)
            case wire.SnapshotPiece():
                self._snapshots.take_piece(sender, message)
            case _ if sender in setup.replicas:
                self._receive_from_peer(sender, message)
            case _ if sender == setup.gateway:
                self._receive_from_gateway(sender, message)
            case _ if setup.gateway:
                self._receive_from_neighbour(sender, message)

    def _receive_item(self, sender: bytes, item: wire.Item) -> None:
        if not self._snapshots.is_ready:
            return
        is_peer = sender in self.context.setup.replicas
        try:
            self._intake.take(sender, item, "peer" if is_peer else "role")
        except Invalid as error:
            if is_peer and isinstance(item, wire.NewBlock) and error.reason is Reason.UNKNOWN_PARENT:
                self._blocks.ask_peer(sender)
            raise

    def _receive_from_peer(self, peer: bytes, message: wire.Message) -> None:
        match message:
            case wire.Tip(head):
                self._snapshots.take_tip(peer, head)
                if self.chain.is_behind(head) and not self._snapshots.is_awaited:
                    self._blocks.ask_peer(peer)
            case wire.Blocks():
                self._blocks.take_from_peer(peer, message)
            case wire.BlocksGone(_, base):
                self._snapshots.recover_from(base)
            case wire.Snapshots(checkpoints):
                self._snapshots.take_list(peer, checkpoints)
            case wire.WantHistory():
                self._snapshots.history.serve(peer, message)
            case wire.History():
                self._snapshots.history.take(message)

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
                self._snapshots.take_tip(sender, head)
                self._blocks.catch_up.take_tip(sender, head)
            case wire.Blocks():
                self._blocks.take_from_neighbour(sender, message)
            case wire.BlocksGone(first_height):
                self._blocks.catch_up.take_refusal(sender, first_height)
            case wire.Inventory(ids) if self._snapshots.is_ready:
                self._relay.take_inventory(sender, ids)
            case wire.WantItems(ids):
                self._relay.serve(sender, ids)
            case wire.Items(items):
                self._intake.take_from_neighbour(sender, items)

    # Duties

    def act(self) -> None:
        context = self.context
        self._intake.act()
        self._snapshots.act()
        slowdown = IDLE_SLOWDOWN if is_idle(context, self.chain.head) else 1
        if context.throttle("tip", TIP_INTERVAL_MS * slowdown):
            context.send(context.setup.replicas, wire.Tip(self.chain.head))
        if not self._snapshots.is_ready:
            self.followers.dismiss_all_but(context.setup.gateway)
        self.followers.act()
        self._enroller.act()
        if self._relay.neighbours:
            self._keep_neighbours_informed()
            if not self._snapshots.is_awaited:
                self._blocks.ask_neighbour()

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

    def _tell_tip(self, sites: Sequence[bytes]) -> None:
        head = self.chain.head
        self.context.send(sites, wire.Tip(replace(head, recent=head.recent[-1:], checkpoint_poll=None)))
