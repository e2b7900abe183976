"""When a replica needs a snapshot, and what it does with it.

- A newcomer starts from its invite's. If nobody has that, it takes the blocks from genesis meanwhile.
- A replica whose peers have pruned the blocks that it needs starts again from their base.
- Every replica copies those that its peers have made, since any of them may come to speak for the site.
"""

import logging

from actors.core import wire
from actors.core.context import Context
from actors.roles.replica import snapshots
from actors.roles.replica.catching_up import DISTRUST, MAX_CLAIMS, PATIENCE
from actors.roles.replica.chain_store import ChainStore, read_first_height
from actors.roles.replica.history_sync import HistorySync
from actors.roles.replica.intake import Intake
from actors.roles.replica.snapshot_download import SnapshotDownload
from chain.errors import Invalid
from chain.ledger.types.records import ChainHead
from chain.storage import Table

logger = logging.getLogger(__name__)

_LIST_INTERVAL_MS = 10_000
# The checkpoint that a store was given while it was empty. A home with a past skips to no stranger's
# snapshot: its client would miss the end of its own task, and pay for it again.
INVITED = Table(b"N", wire.Checkpoint)


class SnapshotSync:
    """Picks the one snapshot to fetch, and knows whether the ledger's state is fit for roles to act on."""

    def __init__(self, context: Context, chain: ChainStore, intake: Intake) -> None:
        self._context, self._chain, self._intake = context, chain, intake
        self._download, self.history = SnapshotDownload(context), HistorySync(context)
        checkpoint = context.setup.checkpoint
        if checkpoint and not chain.head.tip.height:
            INVITED.put(context.store, b"", checkpoint)
        self._invited = checkpoint if checkpoint == INVITED.get(context.store, b"") else None
        self._peers_base: wire.Checkpoint | None = None
        # A snapshot to copy, and the peer that has it.
        self._copy: tuple[wire.Checkpoint, bytes] | None = None
        # By replica: the height that it claims, and until when that counts.
        self._heights: dict[bytes, tuple[int, int]] = {}
        # The lowest of those claims above the snapshot that was last installed.
        self._goal = (0, 0)
        self._give_up_ms: int | None = None
        self._has_given_up = chain.head.tip.height > 0

    @property
    def _start(self) -> wire.Checkpoint | None:
        """The snapshot that would take this replica forward."""
        wanted = (self._peers_base, self._invited)
        return next((it for it in wanted if it and not self._chain.has_passed(it)), None)

    @property
    def is_awaited(self) -> bool:
        """Whether blocks would be a waste, since a snapshot is likely to come."""
        return not self._has_given_up and self._peers_base is None and self._start is not None

    @property
    def is_ready(self) -> bool:
        """On an old state a role would take its coins for lost, and its tasks for never posted."""
        height, until_ms = self._goal
        is_catching_up = self._chain.head.tip.height < height and self._context.now_ms < until_ms
        return self._start is None and not self.history.is_awaited and not is_catching_up

    def serve(self, asker: bytes, request: wire.WantPiece) -> None:
        data = snapshots.find_piece(self._context.store, request.state_hash, request.hash)
        self._context.send([asker], wire.SnapshotPiece(request.hash, data or b""))

    def announce(self) -> None:
        if kept := snapshots.SNAPSHOTS.values(self._context.store):
            self._context.send(self._context.setup.replicas, wire.Snapshots(tuple(kept)))

    def take_tip(self, sender: bytes, head: ChainHead) -> None:
        has_room = sender in self._heights or len(self._heights) < MAX_CLAIMS
        if sender in self._context.setup.replicas or (self._start and has_room):
            until_ms = self._context.now_ms + DISTRUST * self._context.params.probe_ms
            self._heights[sender] = (head.tip.height, until_ms)

    def take_piece(self, sender: bytes, message: wire.SnapshotPiece) -> None:
        try:
            self._download.take(sender, message)
        except Invalid as error:
            setup = self._context.setup
            if setup.gateway and sender not in setup.replicas:
                self._context.send([setup.gateway], wire.Misbehaviour(sender, str(error)))
            raise

    def recover_from(self, base: wire.Checkpoint) -> None:
        """Of several peers' bases the highest counts, or each would cancel the other's download."""
        if base.height > (self._peers_base.height if self._peers_base else 0):
            self._peers_base = base

    def take_list(self, peer: bytes, checkpoints: tuple[wire.Checkpoint, ...]) -> None:
        store = self._context.store
        wanted = (
            it
            for it in reversed(checkpoints)
            if it.height + 1 >= read_first_height(store) and snapshots.has_room_for(store, it)
        )
        if self._copy is None and (checkpoint := next(wanted, None)):
            self._copy = checkpoint, peer

    def act(self) -> None:
        context, start = self._context, self._start
        if start and snapshots.has_snapshot(context.store, start):
            self._install(start)
        elif start:
            self._fetch_start(start)
        else:
            self._fetch_copy()
        self.history.act()
        if next(context.store.scan(snapshots.SNAPSHOTS.prefix), None) and context.throttle(
            "snapshots", _LIST_INTERVAL_MS
        ):
            self.announce()

    def _fetch_start(self, start: wire.Checkpoint) -> None:
        context = self._context
        self._heights = {node: it for node, it in self._heights.items() if it[1] > context.now_ms}
        sources = [node for node, (height, _) in self._heights.items() if height >= start.height]
        self._download.aim_at(start)
        self._download.ask(sources)
        if not self.is_awaited or not self._download.have_all_failed(sources):
            self._give_up_ms = None
            return
        # Links to other sites may still be opening.
        self._give_up_ms = self._give_up_ms or context.now_ms + PATIENCE * context.params.probe_ms
        if context.has_reached(self._give_up_ms):
            logger.warning(
                "nobody has the snapshot of block %d, so this replica syncs from genesis", start.height
            )
            self._has_given_up = True

    def _fetch_copy(self) -> None:
        if self._copy:
            checkpoint, peer = self._copy
            if snapshots.has_snapshot(self._context.store, checkpoint) or self._download.have_all_failed(
                [peer]
            ):
                self._copy = None
        self._download.aim_at(self._copy and self._copy[0])
        self._download.ask(self._copy[1:] if self._copy else ())

    def _install(self, start: wire.Checkpoint) -> None:
        is_peers = start == self._peers_base
        try:
            self._chain.start_from(start)
        except Invalid as error:
            logger.error("the snapshot of block %d is of no use: %s", start.height, error)
            snapshots.drop_snapshot(self._context.store, start)
            self._invited = self._peers_base = None
            return
        logger.info("this replica starts from the snapshot of block %d", start.height)
        self._intake.start_afresh()
        self._goal = min((it for it in self._heights.values() if it[0] > start.height), default=(0, 0))
        if is_peers:
            self.history.begin()
