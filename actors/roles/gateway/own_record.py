"""A site's own nodes, and the record in which it tells other sites of them."""

from actors.core import wire
from actors.core.context import Context
from actors.core.links import Address
from actors.roles.gateway.frames import MAX_SITE_NODES, SiteRecord
from actors.roles.gateway.site_table import FUTURE_MS, RECORD_LIFE_MS
from chain.crypto.signed import Signed
from chain.errors import Reason, require
from chain.storage import Table

_MEMBERS = Table(b"M", Signed[wire.Membership])
OWN_RECORD = Table(b"O", Signed[SiteRecord])
# Other sites ask the ledger about the first few, so those with coins come first.
_RANKS = {"client": 0, "replica": 2}


class OwnRecord:
    def __init__(self, context: Context, addresses: tuple[Address, ...], pin: bytes) -> None:
        self._context, self._addresses, self._pin = context, addresses, pin
        self.members = dict(_MEMBERS.items(context.store))
        self.latest = OWN_RECORD.get(context.store, b"")

    def enrol(self, node: bytes, membership: Signed[wire.Membership]) -> None:
        context = self._context
        require((membership.signer, membership.body.site) == (node, context.node), Reason.NOT_A_MEMBER)
        if node not in self.members:
            require(len(self.members) < MAX_SITE_NODES, Reason.TOO_LARGE, "the site")
            membership.check(context.network)
            self.members[node] = membership
            _MEMBERS.put(context.store, node, membership)
        context.send([node], wire.Enrolled())

    def renew(self, relays: tuple[bytes, ...]) -> bool:
        """Sign a new record if anything has changed, or the last is getting old. Returns whether it did."""
        context, old = self._context, self.latest.body if self.latest else None
        # One that was signed while this machine's clock was far ahead has been taken by nobody.
        if old and old.issued_ms >= context.now_ms + FUTURE_MS:
            old = None
        if old and context.now_ms < old.issued_ms + RECORD_LIFE_MS // 14:
            is_same = (old.addresses, old.relays, len(old.members)) == (
                self._addresses,
                relays,
                len(self.members),
            )
            if is_same:
                return False
        members = sorted(self.members.values(), key=lambda it: (_RANKS.get(it.body.role, 1), it.signer))
        issued_ms = max(context.now_ms, old.issued_ms + 1 if old else 0)
        self.latest = context.sign(SiteRecord(issued_ms, self._addresses, self._pin, relays, tuple(members)))
        OWN_RECORD.put(context.store, b"", self.latest)
        return True
