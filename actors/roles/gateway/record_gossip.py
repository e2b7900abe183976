"""Passing sites' records from neighbour to neighbour."""

from collections import defaultdict

from actors.core.context import Context
from actors.core.links import MAX_FRAME_BYTES, Scope
from actors.roles.gateway import frames
from actors.roles.gateway.budgets import Budgets
from actors.roles.gateway.connection import Connection
from actors.roles.gateway.links import Links
from actors.roles.gateway.own_record import OwnRecord
from actors.roles.gateway.site_table import SiteTable, weigh_record

# In checks of a signature. A sender keeps to half of the receiver's burst, so an honest one's records wait
# their turn and are not lost, however often some site renews its own.
_RATE = 500
_BURST = 16_384
# In probes: how often one neighbour is asked for what this site lacks.
_REPAIR = 6


class RecordGossip:
    def __init__(self, context: Context, links: Links, table: SiteTable, own: OwnRecord) -> None:
        self._context, self._links, self._table, self._own = context, links, table, own
        self._inflow, self._outflow = Budgets(context, _RATE, _BURST), Budgets(context, _RATE, _BURST // 2)
        # By neighbour: the sites whose records it lacks.
        self._owed: dict[bytes, dict[bytes, None]] = defaultdict(dict)

    def greet(self, connection: Connection) -> None:
        if own := self._find_news(self._context.node):
            connection.send(own)
        connection.send(frames.SiteList(self._table.list_issues()))

    def spread(self, site: bytes) -> None:
        for neighbour in self._links.list_neighbours():
            self._owed[neighbour][site] = None

    def take_news(self, neighbour: bytes, scope: Scope, news: frames.SiteNews) -> None:
        """`scope` is that of the connection over which it came."""
        if self._inflow.take(self._links.name_payer(neighbour), weigh_record(news)):
            self._table.add(frames.SiteNews(news.record, min(news.scope, scope)), self._links.by_site)

    def take_list(self, neighbour: bytes, listed: frames.SiteList) -> None:
        if self._inflow.take(self._links.name_payer(neighbour), 8 + len(self._table.known) // 8):
            theirs = dict(listed.known)
            for site in (self._context.node, *self._table.known):
                if (news := self._find_news(site)) and theirs.get(site, 0) < news.record.body.issued_ms:
                    self._owed[neighbour][site] = None

    def _find_news(self, site: bytes) -> frames.SiteNews | None:
        if site == self._context.node and self._own.latest:
            return frames.SiteNews(self._own.latest, Scope.LOOPBACK)
        return self._table.known.get(site)

    def tend(self) -> None:
        """A record is passed on only once, and may be shed before this site's ledger shows that it counts."""
        turn = self._context.throttle("repair", _REPAIR * self._context.params.probe_ms)
        neighbours = self._links.list_neighbours() if turn else []
        if neighbours and (connection := self._links.find(neighbours[turn % len(neighbours)], "control")):
            self._links.try_send(connection, frames.pack_frame(frames.SiteList(self._table.list_issues())))

    def send_owed(self) -> None:
        for neighbour, sites in list(self._owed.items()):
            connection = self._links.find(neighbour, "control")
            while connection and sites and self._send(connection, neighbour, site := next(iter(sites))):
                del sites[site]
            if not connection or not sites:
                del self._owed[neighbour]

    def _send(self, connection: Connection, neighbour: bytes, site: bytes) -> bool:
        """False if the record must wait."""
        news = self._find_news(site)
        return (news is None or site == neighbour) or (
            connection.has_room(MAX_FRAME_BYTES)
            and self._outflow.take(self._links.name_payer(neighbour), weigh_record(news))
            and self._links.try_send(connection, frames.pack_frame(news))
        )
