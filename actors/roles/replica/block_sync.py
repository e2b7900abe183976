"""Verified blocks in batches: serving them to a replica that is behind, and fetching them."""

import logging
from collections.abc import Sequence

from actors.core import wire
from actors.core.context import Context
from actors.roles.replica.catching_up import WARNING_MS, CatchUp
from actors.roles.replica.chain_store import BLOCKS, MISSES_CHECKPOINT, ChainStore, read_first_height
from actors.roles.replica.intake import Intake
from actors.roles.replica.snapshots import BASE
from chain.codec import decode
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.upgrade import check_upgrade
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import UPGRADES, height_key
from chain.ledger.types.block import VerifiedBlock, peek_block_version
from chain.ledger.types.transactions import Upgrade

logger = logging.getLogger(__name__)

TIP_INTERVAL_MS = 1_000
_SYNC_BYTES = 4 << 20
_SYNC_BLOCKS = 128


class BlockSync:
    """Peers are trusted not to waste this replica's time. A neighbour is heard only when it was asked."""

    def __init__(self, context: Context, chain: ChainStore, intake: Intake) -> None:
        self._context, self._chain, self._intake = context, chain, intake
        self.catch_up = CatchUp(context, chain.is_behind)

    def serve(self, asker: bytes, locator: Sequence[bytes]) -> None:
        store = self._context.store
        shared = next((height for height in map(self._chain.find_height, locator) if height is not None), 0)
        if (base := BASE.get(store, b"")) and shared + 1 < read_first_height(store):
            self._context.send([asker], wire.BlocksGone(read_first_height(store), base))
            return
        blocks, upgrades, size = list[bytes](), list[Upgrade](), 0
        for height in range(shared + 1, shared + 1 + _SYNC_BLOCKS):
            block_hash = self._chain.find_active_hash(height)
            data = block_hash and store.get(BLOCKS.prefix + block_hash)
            if not data or size >= _SYNC_BYTES:
                break
            blocks.append(data)
            size += len(data)
            if upgrade := UPGRADES.get(store, height_key(height)):
                upgrades.append(upgrade)
        if blocks:
            self._context.send([asker], wire.Blocks(tuple(blocks), tuple(upgrades)))

    def ask_peer(self, peer: bytes) -> None:
        if self._context.throttle(("sync", peer), TIP_INTERVAL_MS // 2):
            self._ask(peer)

    def ask_neighbour(self) -> None:
        if source := self.catch_up.pick_source():
            self._ask(source)

    def _ask(self, source: bytes, *newest: bytes) -> None:
        self._context.send([source], wire.WantBlocks(newest + self._chain.make_locator()))

    def take_from_peer(self, peer: bytes, message: wire.Blocks) -> None:
        self._ask(peer, self._add_blocks(message.blocks, message.upgrades)[0].block.hash)

    def take_from_neighbour(self, sender: bytes, message: wire.Blocks) -> None:
        if not self.catch_up.take_answer(sender):
            return
        blocks = message.blocks[:_SYNC_BLOCKS]
        try:
            last, added = self._add_blocks(blocks, message.upgrades)
        except Invalid as error:
            self._intake.blame(sender, error)
            self.catch_up.pass_over(sender)
            raise
        is_full = len(blocks) == _SYNC_BLOCKS or sum(map(len, blocks)) >= _SYNC_BYTES
        if self.catch_up.may_go_on(sender, last.block.height, is_useful=is_full and added > 0):
            self._ask(sender, last.block.hash)

    def _add_blocks(self, blocks: Sequence[bytes], upgrades: Sequence[Upgrade]) -> tuple[VerifiedBlock, int]:
        """Returns the last of them, and how many were new."""
        require(blocks, Reason.MALFORMED)
        added = 0
        for place, data in enumerate(blocks):
            stored = self._decode_block(data, upgrades)
            if self._chain.has_block(stored.block.hash):
                continue
            try:
                self._intake.add_verified(stored)
            except Invalid as error:
                if error.detail == MISSES_CHECKPOINT and self._context.throttle("other chain", WARNING_MS):
                    logger.warning("was sent a chain that this replica cannot follow: %s", error.detail)
                # This fork is never followed. But if it is final too, its later blocks show who is to blame.
                for later in blocks[place + 1 :] if error.reason is Reason.BELOW_CHECKPOINT else ():
                    self._intake.report_double_votes(self._decode_block(later, upgrades).block.transactions)
                raise
            added += 1
        return stored, added

    def _decode_block(self, data: bytes, upgrades: Sequence[Upgrade]) -> VerifiedBlock:
        """A block of unknown rules stops this replica, if a quorum has truly approved those rules."""
        rulebook, version = self._context.setup.rulebook, peek_block_version(data)
        if version > rulebook.current.version:
            upgrade = next((it for it in upgrades if it.version == version), None)
            if upgrade is None:
                raise Invalid(Reason.WRONG_RULES, f"no upgrade leads to version {version}")
            check_upgrade(
                Ledger(rulebook, self._context.genesis, self._chain.open_state(upgrade.parent)), upgrade
            )
        return decode(rulebook.find(version).block_type, data)
