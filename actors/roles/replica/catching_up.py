"""Choosing the one neighbour from which a replica that is behind fetches blocks."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from actors.core.context import Context
from chain.ledger.types.records import ChainHead

logger = logging.getLogger(__name__)

MAX_CLAIMS = 256
# In probes: how long an answer may take, and how long a neighbour who gave none is passed over.
PATIENCE = 4
DISTRUST = 24
WARNING_MS = 600_000


@dataclass
class _Claim:
    """A neighbour's word that it is ahead."""

    head: ChainHead
    # From when it may be asked.
    due_ms: int
    is_asked: bool = False
    # Where its last batch ended, in its present turn.
    reached_height: int = 0
    # Its oldest block, if it has said that this replica needs older ones.
    first_height: int | None = None


class CatchUp:
    """Asking all who are ahead would fetch each block from each of them. A tip is only a claim, though, so a
    neighbour who brings no new block makes way for the next.
    """

    def __init__(self, context: Context, is_ahead: Callable[[ChainHead], bool]) -> None:
        self._context, self._is_ahead = context, is_ahead
        self._claims: dict[bytes, _Claim] = {}
        self._source: bytes | None = None
        self._until_ms = 0

    def _after(self, probes: int) -> int:
        return self._context.now_ms + probes * self._context.params.probe_ms

    def take_tip(self, sender: bytes, head: ChainHead) -> None:
        """It waits a moment, since a block that has just been verified is on its way by gossip."""
        if self._is_ahead(head):
            soon_ms = self._context.now_ms + self._context.params.probe_ms // 5
            self._claims.setdefault(sender, _Claim(head, soon_ms)).head = head
        if len(self._claims) > MAX_CLAIMS:
            # The last in line, so that a crowd of new keys cannot push out one that has waited.
            del self._claims[max(self._claims, key=lambda node: self._claims[node].due_ms)]

    def take_answer(self, sender: bytes) -> bool:
        """Whether it was asked. A request buys one answer, however late."""
        claim = self._claims.get(sender)
        if claim is None or not claim.is_asked:
            return False
        claim.is_asked, claim.first_height = False, None
        return True

    def may_go_on(self, sender: bytes, height: int, is_useful: bool) -> bool:
        """After a batch that ended at this height. One who drips blocks, or repeats them, gains no time."""
        claim = self._claims[sender]
        if sender != self._source or height <= claim.reached_height:
            return False
        if is_useful:
            self._until_ms = self._after(PATIENCE)
        claim.is_asked, claim.reached_height = True, height
        return True

    def pass_over(self, sender: bytes) -> None:
        if sender == self._source:
            self._claims[sender].due_ms = self._after(DISTRUST if len(self._claims) > 1 else 1)
            self._source = None

    def take_refusal(self, sender: bytes, first_height: int) -> None:
        if not self.take_answer(sender):
            return
        self.pass_over(sender)
        self._claims[sender].first_height = first_height
        heights = [claim.first_height for claim in self._claims.values()]
        if None not in heights and self._context.throttle("blocks are gone", WARNING_MS):
            logger.warning(
                "cannot catch up: no neighbour keeps the blocks before %d. Wait for a link to a site that "
                "has not pruned them, or join in a new home with a new invite",
                min(filter(None, heights), default=0),
            )

    def pick_source(self) -> bytes | None:
        """A neighbour to ask now, if there is one."""
        context = self._context
        self._claims = {node: claim for node, claim in self._claims.items() if self._is_ahead(claim.head)}
        if self._source in self._claims:
            if not context.has_reached(self._until_ms):
                return None
            self._claims[self._source].due_ms = self._after(DISTRUST if len(self._claims) > 1 else 0)
        self._source = min(self._claims, key=lambda node: self._claims[node].due_ms, default=None)
        if self._source is None or not context.has_reached(self._claims[self._source].due_ms):
            self._source = None
            return None
        self._claims[self._source].is_asked, self._claims[self._source].reached_height = True, 0
        self._until_ms = self._after(PATIENCE)
        context.wake_at(self._until_ms)
        return self._source
