"""Whom a gateway dials, and what it has learnt from the dials that failed."""

from dataclasses import dataclass

from actors.core.context import Context
from actors.core.links import Contact, Failure, Scope
from actors.roles.gateway.frames import LANES, MAX_RELAYS
from actors.roles.gateway.identity import GatewayConfig
from actors.roles.gateway.links import Links
from actors.roles.gateway.site_table import SiteTable
from chain.crypto.hashes import hash_of

# In probes: how long a link that is not kept may lie unused, and how often the roaming link moves on.
_IDLE = 24
_ROAMING = 12
_MAX_WANTED = 64


@dataclass(frozen=True)
class Setback:
    """A site's latest failed dial."""

    contact: Contact
    failure: Failure
    count: int
    retry_ms: int


class Dialler:
    """A site dials for three reasons.

    - It *keeps* links to a few listening sites. They carry the chain's gossip, and relay for it.
    - It *wants* a link for as long as it has parcels for that way.
    - One link *roams* from site to site. Without it, the halves of a partition would never meet again.
    """

    def __init__(self, context: Context, config: GatewayConfig, links: Links, table: SiteTable) -> None:
        self._context, self._links, self._table = context, links, table
        self._invited = config.contacts
        self._keeps = MAX_RELAYS if config.advertised else 2
        self._kept: list[bytes] = []
        self._wanted_ms: dict[bytes, int] = {}
        self._roaming: list[bytes] = []
        self._roam_ms = 0
        self.setbacks: dict[bytes, Setback] = {}

    def list_contacts(self, site: bytes) -> list[tuple[Contact, Scope]]:
        """Only what a known site has signed, and what the operator's invite named."""
        news = self._table.known.get(site)
        signed = [
            (Contact(site, address, news.record.body.pin), news.scope)
            for address in (news.record.body.addresses if news else ())
            if news
        ]
        return [(it, Scope.LOOPBACK) for it in self._invited if it.site == site] + signed

    def list_relays(self) -> tuple[bytes, ...]:
        return tuple(sorted(site for site in self._kept if self._links.find(site, "control")))

    def is_failing(self, site: bytes) -> bool:
        return site in self.setbacks or self._links.bans.find_reason(site) is not None

    def want(self, site: bytes) -> None:
        is_new = site not in self._wanted_ms
        if not is_new or len(self._wanted_ms) < _MAX_WANTED:
            self._wanted_ms[site] = self._context.now_ms
            if is_new:
                self._complete_link(site)

    def note_open(self, site: bytes) -> None:
        self.setbacks.pop(site, None)

    def note_failure(self, contact: Contact, failure: Failure) -> None:
        """The wait doubles, but stays short enough for a task to outlast a link that was down."""
        context, old = self._context, self.setbacks.get(contact.site)
        # Both lanes fail together, and count as one.
        if old is None or context.now_ms >= old.retry_ms:
            count = old.count + 1 if old else 1
            wait_ms = min(250 << min(count, 16), max(context.params.probe_ms, 2_000))
            self.setbacks[contact.site] = Setback(contact, failure, count, context.now_ms + wait_ms)

    def tend(self) -> None:
        now_ms, probe_ms = self._context.now_ms, self._context.params.probe_ms
        self._wanted_ms = {site: at for site, at in self._wanted_ms.items() if now_ms < at + _IDLE * probe_ms}
        self._choose_kept()
        if now_ms >= self._roam_ms:
            self._roam_ms = now_ms + _ROAMING * probe_ms
            self._roaming = [site for site in self._shuffle_listeners() if site not in self._kept][:1]
            self.setbacks = {site: it for site, it in self.setbacks.items() if self.list_contacts(site)}
        needed = dict.fromkeys((*self._kept, *self._wanted_ms, *self._roaming))
        for site in needed:
            self._complete_link(site)
        for connection in list(self._links.connections.values()):
            is_spare = connection.contact is not None and connection.contact.site not in needed
            # The other site may be using the link for parcels of its own.
            if is_spare and connection.site and now_ms > connection.used_ms + _ROAMING * probe_ms:
                self._links.close(connection, "")

    def _shuffle_listeners(self) -> list[bytes]:
        """In an order that no other site can foresee."""
        sites = {it.site for it in self._invited}
        sites.update(site for site, news in self._table.known.items() if news.record.body.addresses)
        secret = self._context.keys.derive_secret("dialling", self._context.now_ms)
        usable = (site for site in sites - {self._context.node} if not self._links.bans.find_reason(site))
        return sorted(usable, key=lambda site: hash_of("listener", secret, site))

    def _choose_kept(self) -> None:
        """A kept site that fails gives its place to another, but is tried again while there is none."""
        if len(self._kept) == self._keeps and not any(map(self.is_failing, self._kept)):
            return
        working = [site for site in self._kept if not self.is_failing(site)]
        others = [site for site in self._shuffle_listeners() if site not in working]
        others.sort(key=lambda site: self.setbacks[site].retry_ms if site in self.setbacks else 0)
        self._kept = (working + others)[: self._keeps]

    def _complete_link(self, site: bytes) -> None:
        """A kept link must be this site's own, since the other site closes one that it no longer needs."""
        links, setback = self._links, self.setbacks.get(site)
        if (setback and self._context.now_ms < setback.retry_ms) or links.bans.find_reason(site):
            return
        lanes = {it.lane for it in links.connections.values() if it.contact and it.contact.site == site}
        if site not in self._kept:
            lanes.update(it.lane for it in links.by_site.get(site, ()))
        if len(lanes) < len(LANES) and (contacts := self.list_contacts(site)):
            proven = [
                it for it in contacts if any(it[0] == other.contact for other in links.by_site.get(site, ()))
            ]
            contact, scope = (
                proven[0] if proven else contacts[(setback.count if setback else 0) % len(contacts)]
            )
            for lane in LANES:
                if lane not in lanes:
                    links.dial(contact, scope, lane)
