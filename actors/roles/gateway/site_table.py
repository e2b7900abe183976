"""The other sites that a gateway has heard of, and the site of each of their nodes."""

from collections.abc import Callable, Iterable

from actors.core import wire
from actors.core.context import Context
from actors.roles.gateway.frames import MAX_SITE_NODES, MAX_SITES, SiteNews, SiteRecord
from chain.errors import Reason, require
from chain.storage import Table

# Longer than a result is kept, so that a client who comes back for one still knows whom to dial.
RECORD_LIFE_MS = 14 * 24 * 3_600_000
# A record that is dated further ahead is ignored.
FUTURE_MS = 3_600_000
# The ledger is asked about this many of a site's nodes, which it lists with the likeliest first.
_SPONSORS = 16
_MAX_UNPROVEN_NODES = 16_384
_RECHECK_MS = 600_000
# As long as a result is kept. A client who has spent its last coin must still be able to fetch it.
_CLIENT_MS = 7 * 24 * 3_600_000
KNOWN_SITES = Table(b"R", SiteNews)
_CLIENTS = Table(b"C", int)


def weigh_record(news: SiteNews) -> int:
    """What a record costs, in nodes. Each needs memory, and a check of its signature."""
    return len(news.record.body.members) + 8


class SiteTable:
    """A site is *known* once the ledger shows coins, tickets or a task for one of its nodes.

    Only such sites' records are stored, passed on and dialled, since keys alone cost nothing. Any other site
    is a *stranger*, as a newcomer is at first.
    """

    def __init__(self, context: Context, on_news: Callable[[SiteNews], None]) -> None:
        """`on_news` hears of each new record of a known site."""
        self._context, self._on_news = context, on_news
        self.known = dict(KNOWN_SITES.items(context.store))
        self._unproven: dict[bytes, SiteNews] = {}
        self._clients = dict(_CLIENTS.items(context.store))
        self._homes: dict[bytes, wire.Membership] = {}
        self._rebuild_homes()
        self._checked_ms = 0
        self._has_news = False

    def is_known(self, site: bytes) -> bool:
        return site in self.known

    def find_record(self, site: bytes) -> SiteRecord | None:
        news = self.known.get(site) or self._unproven.get(site)
        return news.record.body if news else None

    def find_home(self, node: bytes) -> wire.Membership | None:
        return self._homes.get(node)

    def list_issues(self) -> tuple[tuple[bytes, int], ...]:
        """Each site whose record is here, and when that was issued."""
        issues = ((site, it.record.body.issued_ms) for site, it in (self.known | self._unproven).items())
        return tuple(issues)[:MAX_SITES]

    def add(self, news: SiteNews, neighbours: Iterable[bytes]) -> None:
        context, site, record = self._context, news.record.signer, news.record.body
        old = self.find_record(site)
        is_timely = -RECORD_LIFE_MS < record.issued_ms - context.now_ms < FUTURE_MS
        if site == context.node or not is_timely or (old and old.issued_ms >= record.issued_ms):
            return
        news.record.check(context.network)
        checked = set(old.members) if old else set()
        for member in record.members:
            require(member.body.site == site, Reason.NOT_A_MEMBER)
            if member not in checked:
                member.check(context.network)
        if site in self.known:
            self._accept(news)
        else:
            self._unproven[site], self._has_news = news, True
            self._shed_unproven(set(neighbours))
        self._add_homes(record)
        # A site may name new nodes in each record.
        if len(self._homes) > self._max_homes:
            self._rebuild_homes()

    def _accept(self, news: SiteNews) -> None:
        self._unproven.pop(news.record.signer, None)
        self.known[news.record.signer] = news
        KNOWN_SITES.put(self._context.store, news.record.signer, news)
        self._on_news(news)

    def _shed_unproven(self, neighbours: set[bytes]) -> None:
        """The oldest go first. A neighbour's stays, since its replica could not be answered without it."""
        sizes = {site: weigh_record(news) for site, news in self._unproven.items()}
        total = sum(sizes.values())
        if total > _MAX_UNPROVEN_NODES:
            for site in sizes:
                if total > _MAX_UNPROVEN_NODES // 2 and site not in neighbours:
                    total -= sizes[site]
                    del self._unproven[site]
            self._rebuild_homes()

    def _add_homes(self, record: SiteRecord) -> None:
        for member in record.members:
            old = self._homes.get(member.signer)
            if old is None or old.since_ms < member.body.since_ms:
                self._homes[member.signer] = member.body

    def _rebuild_homes(self) -> None:
        self._homes = {}
        for news in (*self.known.values(), *self._unproven.values()):
            self._add_homes(news.record.body)
        self._max_homes = 2 * len(self._homes) + MAX_SITE_NODES

    def _list_sponsors(self, site: bytes) -> list[bytes]:
        """A node speaks for one site only, or one coin would make any number of sites known."""
        record = self.find_record(site)
        members = record.members[:_SPONSORS] if record else ()
        return [it.signer for it in members if self._homes[it.signer].site == site]

    def follow(self, view: wire.View) -> None:
        context = self._context
        self._has_news = True
        for client in {task.client for task in view.tasks if not task.is_standing}:
            if self._clients.get(client, 0) < context.now_ms + _CLIENT_MS - _RECHECK_MS:
                self._clients[client] = context.now_ms + _CLIENT_MS
                _CLIENTS.put(context.store, client, self._clients[client])

    def ask_ledger(self, replica: bytes) -> None:
        """About strangers often, and about known sites now and then."""
        context, now_ms = self._context, self._context.now_ms
        is_due = context.throttle("strangers", context.params.probe_ms) or self._has_news
        sites = list(self._unproven) if is_due else []
        if now_ms > self._checked_ms + _RECHECK_MS:
            self._checked_ms = now_ms
            self._forget_expired()
            sites += self.known
        self._has_news = False
        if nodes := tuple(node for site in sites for node in self._list_sponsors(site)):
            self._context.send([replica], wire.WantStakeholders(nodes))

    def take_answer(self, answer: wire.Stakeholders) -> None:
        asked, found = set(answer.asked), {*answer.found, *self._clients}
        for site in {self._homes[node].site for node in asked if node in self._homes}:
            sponsors = self._list_sponsors(site)
            if not found.isdisjoint(sponsors):
                if site in self._unproven and len(self.known) < MAX_SITES:
                    self._accept(self._unproven[site])
            elif site in self.known and asked.issuperset(sponsors):
                self._demote(site)

    def _demote(self, site: bytes) -> None:
        self._unproven[site] = self.known.pop(site)
        KNOWN_SITES.delete(self._context.store, site)

    def _forget_expired(self) -> None:
        now_ms = self._context.now_ms
        for site in [site for site in self.known if not self._list_sponsors(site)]:
            self._demote(site)
        for site in [site for site, it in self.known.items() if _has_expired(it, now_ms)]:
            self._demote(site)
        self._unproven = {site: it for site, it in self._unproven.items() if not _has_expired(it, now_ms)}
        for client in [client for client, until_ms in self._clients.items() if until_ms < now_ms]:
            del self._clients[client]
            _CLIENTS.delete(self._context.store, client)
        self._rebuild_homes()


def _has_expired(news: SiteNews, now_ms: int) -> bool:
    return news.record.body.issued_ms + RECORD_LIFE_MS < now_ms
