"""Choosing the one neighbour from which a replica that is behind fetches blocks."""

from collections.abc import Callable

from actors.core.context import Context
from chain.ledger.types.records import ChainHead

_MAX_CLAIMS = 256
# In probes: how long an answer may take, and how long a neighbour who gave none is passed over.
_PATIENCE = 4
_DISTRUST = 24


class CatchUp:
    """Asking all who are ahead would fetch each block from each of them. A tip is only a claim, though, so a
    neighbour who brings no new block makes way for the next.
    """

    def __init__(self, context: Context, is_ahead: Callable[[ChainHead], bool]) -> None:
        self._context, self._is_ahead = context, is_ahead
        # By neighbour: its tip, and from when it may be asked.
        self._claims: dict[bytes, tuple[ChainHead, int]] = {}
        self._source: bytes | None = None
        self._until_ms = 0

    def take_tip(self, sender: bytes, head: ChainHead) -> None:
        """It waits a moment, since a block that has just been verified is on its way by gossip."""
        if self._is_ahead(head):
            soon_ms = self._context.now_ms + self._context.params.probe_ms // 5
            self._claims[sender] = (head, self._claims.get(sender, (head, soon_ms))[1])
        if len(self._claims) > _MAX_CLAIMS:
            del self._claims[next(iter(self._claims))]

    def note_progress(self, sender: bytes) -> None:
        if sender == self._source:
            self._until_ms = self._context.now_ms + _PATIENCE * self._context.params.probe_ms

    def pick_source(self) -> bytes | None:
        """A neighbour to ask now, if there is one."""
        context = self._context
        self._claims = {node: claim for node, claim in self._claims.items() if self._is_ahead(claim[0])}
        if self._source in self._claims:
            if not context.has_reached(self._until_ms):
                return None
            later_ms = context.now_ms + (_DISTRUST * context.params.probe_ms if len(self._claims) > 1 else 0)
            self._claims[self._source] = (self._claims[self._source][0], later_ms)
        self._source = min(self._claims, key=lambda node: self._claims[node][1], default=None)
        if self._source is None or not context.has_reached(self._claims[self._source][1]):
            self._source = None
            return None
        self.note_progress(self._source)
        return self._source
