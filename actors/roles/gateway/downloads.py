"""Pulling the bodies that other sites offer: once for the whole site, from one holder, and smallest first."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from actors.core.context import Context
from actors.core.token_bucket import TokenBucket
from actors.roles.gateway import frames
from actors.roles.gateway.body_store import BodyStore
from actors.roles.gateway.router import Router
from chain.codec import Record
from chain.crypto.hashes import hash_bulk
from chain.errors import Reason, require

# Chunks that are asked for at once, of one site and of all. Enough for 60 Mbit/s at 200 ms.
_SITE_WINDOW = 12
_WINDOW = 24
_MAX_PER_SITE = 1_024
_MAX_OFFERS = 64
# In probes: how long a holder may bring nothing before the next is tried, and before all are given up.
_STALL = 2
_ABANDON = 24


@dataclass
class Download:
    body: frames.Body
    kind: type[Record]
    # By site, with the present holder first: the nodes and prefixes with which it has offered the body.
    offers: dict[bytes, dict[frames.Offer, None]]
    # When the last chunk came, or the wait for one began.
    progress_ms: int
    offered_ms: int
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
        self._repeats: dict[bytes, TokenBucket] = {}
        self._is_due = False

    def is_fetching(self, site: bytes, node: bytes, kinds: tuple[type[Record], ...]) -> bool:
        """Whether an answer to this node is coming from that site, so that asking again would only cost."""
        is_alive = self._context.now_ms < self._heard_ms.get(site, 0) + self._context.params.probe_ms
        return is_alive and any(
            it.kind in kinds and any(node in offer.to for offer in it.offers.get(site, ()))
            for it in self.active.values()
        )

    def take_offer(self, site: bytes, offer: frames.Offer, kind: type[Record]) -> None:
        body, now_ms = offer.body, self._context.now_ms
        if body not in self.active:
            if len(self.store.list_indices(body)) == body.chunks and not self._may_repeat(site, body):
                return
            if sum(it.holder == site for it in self.active.values()) >= _MAX_PER_SITE:
                return
            sources = {b""} if self.store.list_indices(body) else set()
            self.active[body] = Download(body, kind, {site: {}}, now_ms, now_ms, sources=sources)
        download = self.active[body]
        if sum(map(len, download.offers.values())) < _MAX_OFFERS:
            download.offers.setdefault(site, {})[offer] = None
        download.offered_ms, self._is_due = now_ms, True
        self._finish_if_whole(download)

    def _may_repeat(self, site: bytes, body: frames.Body) -> bool:
        """An offer of a stored body costs its sender a few bytes, and this site the whole packet."""
        if site not in self._repeats:
            self._repeats = dict(list(self._repeats.items())[-1_024:]) | {
                site: TokenBucket(64 << 20, 4 << 30)
            }
        return self._repeats[site].take(self._context.now_ms, body.size)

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
        download.progress_ms = self._heard_ms[site] = self._context.now_ms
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
        for site, offers in download.offers.items():
            self._router.send(site, frames.Received(body))
            for offer in offers:
                self._deliver(site, frames.Push(offer.to, offer.prefix + data))

    def _start_again(self, download: Download) -> None:
        self.store.discard(download.body)
        if download.sources == {download.holder}:
            self._ban(download.holder, "it sent other bytes than it offered")
            del download.offers[download.holder]
        download.sources, download.asked, download.is_strict = set(), set(), True
        if not download.offers:
            del self.active[download.body]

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
        self._heard_ms = {
            site: at for site, at in self._heard_ms.items() if now_ms < at + _ABANDON * probe_ms
        }
        self._is_due = bool(self.active)
        for download in list(self.active.values()):
            if now_ms > download.offered_ms + _ABANDON * probe_ms and download.holder not in self._heard_ms:
                del self.active[download.body]
            elif now_ms > download.progress_ms + _STALL * probe_ms and self._is_stalled(download):
                self._turn_to_next_holder(download)

    def _is_stalled(self, download: Download) -> bool:
        """One that only waits behind smaller bodies of the same holder is not."""
        return bool(download.asked) or self._router.find_way(download.holder, "control") is None

    def _turn_to_next_holder(self, download: Download) -> None:
        holder = download.holder
        download.offers[holder] = download.offers.pop(holder)
        download.asked, download.progress_ms = set(), self._context.now_ms
        if download.is_strict and download.holder != holder:
            self.store.discard(download.body)
            download.sources = set()
