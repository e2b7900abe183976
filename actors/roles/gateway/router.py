"""Sealing parcels, and getting each to its site: over a link of its own, or through one of its relays."""

from collections import deque
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from actors.core.context import Context
from actors.roles.gateway import frames
from actors.roles.gateway.connection import Connection
from actors.roles.gateway.dialler import Dialler
from actors.roles.gateway.links import Links
from actors.roles.gateway.site_table import SiteTable
from chain.codec import decode, encode
from chain.errors import Invalid, Reason, require

# Of parcels that wait for a link to open.
_WAITING_BYTES = 8 << 20
# More than sealing and addressing add to a parcel's content.
_OVERHEAD_BYTES = 256


class Router:
    """A relay sees only who sends how much to whom. It passes on parcels of known sites, over one hop."""

    def __init__(self, context: Context, links: Links, table: SiteTable, dialler: Dialler) -> None:
        self._context, self._links, self._table, self._dialler = context, links, table, dialler
        self._find_cipher = lru_cache(maxsize=1_024)(self._open_cipher)
        # Each with its site, and the time at which it is no longer worth sending.
        self._waiting: deque[tuple[bytes, int, bytes]] = deque()
        self._waiting_bytes = 0
        # By relay and target: until when that way is not tried.
        self._dead_ends: dict[tuple[bytes, bytes], int] = {}
        self.relayed_bytes = 0

    def _open_cipher(self, site: bytes) -> AESSIV:
        return self._context.keys.open_cipher(site, b"parcels" + self._context.network)

    def find_way(self, site: bytes, lane: frames.Lane) -> Connection | None:
        """A connection that leads to the site now. A better one is dialled meanwhile, if there may be one."""
        links, dialler = self._links, self._dialler
        if direct := links.find(site, lane):
            return direct
        news = self._table.known.get(site)
        if news is None:
            return None
        record, now_ms = news.record.body, self._context.now_ms
        if record.addresses:
            dialler.want(site)
        relays = [it for it in record.relays if self._dead_ends.get((it, site), 0) <= now_ms]
        relays = [it for it in relays if it != self._context.node]
        if way := next(filter(None, (links.find(relay, lane) for relay in relays)), None):
            return way
        if relays and (not record.addresses or dialler.is_failing(site)):
            dialler.want(min(relays, key=dialler.is_failing))
        return None

    def is_gone(self, site: bytes) -> bool:
        """Whether it is a stranger that has hung up. Keys cost nothing, so nothing is kept for one."""
        return site not in self._links.by_site and not self._table.is_known(site)

    def has_room(self, site: bytes, lane: frames.Lane, size: int) -> bool:
        way = self.find_way(site, lane)
        return way is not None and way.has_room(size + _OVERHEAD_BYTES)

    def send(
        self, site: bytes, content: frames.Content, lane: frames.Lane = "control", is_use: bool = True
    ) -> bool:
        """Whether it is on its way. Gossip is no use of a link, or no link would ever lie unused."""
        node = self._context.node
        sealed = self._find_cipher(site).encrypt(encode(content), [node])
        data = frames.pack_frame(frames.Parcel(node, site, sealed))
        if way := self.find_way(site, lane):
            if is_use:
                self.note_use(way)
            return self._links.try_send(way, data)
        if lane == "control" and is_use and self._waiting_bytes + len(data) <= _WAITING_BYTES:
            self._waiting.append((site, self._context.now_ms + self._context.params.probe_ms, data))
            self._waiting_bytes += len(data)
        return False

    def note_use(self, connection: Connection) -> None:
        for each in self._links.by_site.get(connection.site or b"", ()):
            each.used_ms = self._context.now_ms

    def send_waiting(self) -> None:
        now_ms, waiting, self._waiting = self._context.now_ms, self._waiting, deque()
        for site, until_ms, data in waiting:
            if way := self.find_way(site, "control"):
                self._links.try_send(way, data)
            elif now_ms < until_ms:
                self._waiting.append((site, until_ms, data))
        self._waiting_bytes = sum(len(data) for *_, data in self._waiting)

    def receive(
        self, connection: Connection, neighbour: bytes, parcel: frames.Parcel
    ) -> frames.Content | None:
        """The content of a parcel for this site. Any other is relayed."""
        is_direct = parcel.source == neighbour
        if parcel.target != self._context.node:
            require(is_direct, Reason.NOT_ASKED, "a parcel is relayed only once")
            self._relay(connection, parcel)
            return None
        if not is_direct and (
            not self._table.is_known(parcel.source) or self._links.bans.find_reason(parcel.source)
        ):
            return None
        try:
            opened = self._find_cipher(parcel.source).decrypt(parcel.sealed, [parcel.source])
        except (InvalidTag, ValueError):
            # Of a relayed one, nobody can tell whether its source or its relay has spoilt it.
            require(not is_direct, Reason.BAD_CIPHERTEXT)
            return None
        try:
            content: frames.Content = decode(frames.Content, opened)
        except Invalid:
            self._links.ban(parcel.source, "a malformed parcel")
            return None
        return content

    def _relay(self, connection: Connection, parcel: frames.Parcel) -> None:
        way = self._links.find(parcel.target, connection.lane)
        if way is None or not self._table.is_known(parcel.source):
            self._links.try_send(connection, frames.pack_frame(frames.NoRoute(parcel.target)))
        elif self._links.try_send(way, frames.pack_frame(parcel)):
            self.relayed_bytes += len(parcel.sealed)

    def note_dead_end(self, relay: bytes, target: bytes) -> None:
        now_ms, news = self._context.now_ms, self._table.known.get(target)
        if news and relay in news.record.body.relays:
            self._dead_ends = {
                way: until_ms for way, until_ms in self._dead_ends.items() if until_ms > now_ms
            }
            self._dead_ends[relay, target] = now_ms + self._context.params.probe_ms // 2
