"""Pulling the bodies that other sites offer: once for the whole site, from one holder, and smallest first."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from actors.core.context import Context
from actors.core.wire import MAX_PACKET_BYTES
from actors.roles.gateway import frames
from actors.roles.gateway.admission import CROSSINGS
from actors.roles.gateway.body_store import BodyStore
from actors.roles.gateway.budgets import Budgets
from actors.roles.gateway.router import Router
from chain.codec import Record
from chain.crypto.hashes import hash_bulk
from chain.errors import Reason, require

# Chunks that are asked for at once, of one site and of all. Enough for 60 Mbit/s at 200 ms.
_SITE_WINDOW = 12
_WINDOW = 24
_MAX_PER_SITE = 1_024
# Even a stranger can offer gossip.
_MAX_GOSSIP_PER_SITE = 16
# For one body, from one site. A limit for all together would let a site shut out the true holder.
_MAX_PREFIXES = 64
# In probes: how long a holder may bring nothing before the next is tried, and before all are given up.
_STALL = 2
_ABANDON = 24


@dataclass
class Download:
    body: frames.Body
    kind: type[Record]
    # By site, with the present holder first: the prefixes with which it has offered the body, and to whom.
    offers: dict[bytes, dict[bytes, dict[bytes, None]]]
    # When the last chunk came, or the wait for one began.
    progress_ms: int
    # When the last offer or chunk came.
    heard_ms: int
    asked: set[int] = field(default_factory=set)
    # The sites whose chunks it has. Those from before a restart are nobody's.
    sources: set[bytes] = field(default_factory=set)
    # Once a mix of chunks has been false, a new holder starts afresh, so that the next fault has one author.
    is_strict: bool = False

    @property
    def holder(self) -> bytes:
        return next(iter(self.offers))


class Downloads:
    def __init__(
        self,
        context: Context,
        router: Router,
        deliver: Callable[[bytes, frames.Push], None],
        ban: Callable[[bytes, str], None],
    ) -> None:
        """`deliver` gets each whole packet, with the site that offered it."""
        self._context, self._router, self._deliver, self._ban = context, router, deliver, ban
        self.store = BodyStore(context)
        self.active: dict[frames.Body, Download] = {}
        self._heard_ms: dict[bytes, int] = {}
        # In bytes. One more packet with a body that is here costs its sender little, and this site all of it.
        self._repeats = Budgets(context, 64 << 20, MAX_PACKET_BYTES)
        self._is_due = False

    def is_fetching(self, site: bytes, node: bytes, kinds: tuple[type[Record], ...]) -> bool:
        """Whether an answer to this node is coming from that site, so that asking again would only cost."""
        is_alive = self._context.now_ms < self._heard_ms.get(site, 0) + self._context.params.probe_ms
        return is_alive and any(
            it.kind in kinds and any(node in to for to in it.offers.get(site, {}).values())
            for it in self.active.values()
        )

    def take_offer(self, site: bytes, offer: frames.Offer, kind: type[Record]) -> None:
        body, now_ms = offer.body, self._context.now_ms
        download = self.active.get(body)
        if not (download and site in download.offers) and not self._has_room(site, kind):
            return
        if download is None:
            have = self.store.list_indices(body)
            if len(have) == body.chunks and not self._repeats.take(site, body.size):
                return
            download = Download(body, kind, {}, now_ms, now_ms, sources={b""} if have else set())
            self.active[body] = download
        prefixes = download.offers.setdefault(site, {})
        if offer.prefix in prefixes or len(prefixes) < _MAX_PREFIXES:
            prefixes.setdefault(offer.prefix, {}).update(dict.fromkeys(offer.to))
        download.heard_ms, self._is_due = now_ms, True
        self._finish_if_whole(download)

    def _has_room(self, site: bytes, kind: type[Record]) -> bool:
        offered = [it.kind for it in self.active.values() if site in it.offers]
        if CROSSINGS[kind].is_gossip:
            return sum(CROSSINGS[it].is_gossip for it in offered) < _MAX_GOSSIP_PER_SITE
        return len(offered) < _MAX_PER_SITE

    def withdraw(self, site: bytes, body: frames.Body) -> None:
        """Forget a site's offers. The chunks stay, for whoever offers the body next."""
        download = self.active.get(body)
        if download is None or site not in download.offers:
            return
        if site == download.holder:
            self._turn_to_next_holder(download)
        del download.offers[site]
        if not download.offers:
            del self.active[body]
        self._is_due = True

    def take_chunk(self, site: bytes, chunk: frames.Chunk) -> None:
        """One that was given up on is still taken, if it comes from the present holder."""
        download, body = self.active.get(chunk.body), chunk.body
        if download is None or site != download.holder or chunk.index in self.store.list_indices(body):
            return
        size = min(frames.CHUNK_BYTES, body.size - chunk.index * frames.CHUNK_BYTES)
        require(len(chunk.data) == size > 0, Reason.MALFORMED, "a chunk")
        self.store.add(body, chunk.index, chunk.data)
        download.asked.discard(chunk.index)
        download.sources.add(site)
        download.progress_ms = download.heard_ms = self._heard_ms[site] = self._context.now_ms
        self._is_due = True
        self._finish_if_whole(download)

    def _finish_if_whole(self, download: Download) -> None:
        body = download.body
        if len(self.store.list_indices(body)) < body.chunks:
            return
        data = b"".join(self.store.read(body))
        if hash_bulk(data) != body.hash:
            self._start_again(download)
            return
        del self.active[body]
        for site, prefixes in download.offers.items():
            self._router.send(site, frames.Received(body))
            for index, (prefix, to) in enumerate(prefixes.items()):
                if (index == 0 and site == download.holder) or self._repeats.take(site, body.size):
                    self._deliver(site, frames.Push(tuple(to), prefix + data))

    def _start_again(self, download: Download) -> None:
        self.store.discard(download.body)
        if download.sources == {download.holder}:
            self._ban(download.holder, "it sent other bytes than it offered")
            self.withdraw(download.holder, download.body)
        download.sources, download.asked, download.is_strict = set(), set(), True

    def ask(self) -> None:
        if not self._is_due:
            return
        self._is_due, asked = False, Counter[bytes]()
        for download in self.active.values():
            asked[download.holder] += len(download.asked)
        window = max(min(_SITE_WINDOW, _WINDOW // max(len(asked), 1)), 2)
        for download in sorted(self.active.values(), key=lambda it: it.body.size):
            if (room := window - asked[download.holder]) > 0:
                asked[download.holder] += self._ask_for_chunks(download, room)

    def _ask_for_chunks(self, download: Download, room: int) -> int:
        have = self.store.list_indices(download.body)
        missing = (it for it in range(download.body.chunks) if it not in have and it not in download.asked)
        indices = tuple(islice(missing, room))
        if not indices or not self._router.send(download.holder, frames.WantChunks(download.body, indices)):
            return 0
        if not download.asked:
            download.progress_ms = self._context.now_ms
        download.asked.update(indices)
        return len(indices)

    def tend(self) -> None:
        now_ms, probe_ms = self._context.now_ms, self._context.params.probe_ms
        self.store.tend()
        self._heard_ms = {site: at for site, at in self._heard_ms.items() if now_ms < at + probe_ms}
        self._is_due = bool(self.active)
        for download in list(self.active.values()):
            # Even one that only waits behind smaller bodies moves on, since those may never come.
            if now_ms > download.progress_ms + _STALL * probe_ms:
                self._turn_to_next_holder(download)
            is_abandoned = now_ms > download.heard_ms + _ABANDON * probe_ms
            for site in [it for it in download.offers if is_abandoned or self._router.is_gone(it)]:
                self.withdraw(site, download.body)

    def _turn_to_next_holder(self, download: Download) -> None:
        holder = download.holder
        download.offers[holder] = download.offers.pop(holder)
        download.asked, download.progress_ms = set(), self._context.now_ms
        if download.is_strict and download.holder != holder:
            self.store.discard(download.body)
            download.sources = set()
