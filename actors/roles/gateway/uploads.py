"""Sending packets to another site: small ones at once, and large ones as they are pulled."""

from collections import OrderedDict, deque
from dataclasses import dataclass, field

from actors.core import wire
from actors.core.context import Context
from actors.roles.gateway import frames
from actors.roles.gateway.admission import CROSSINGS, PUSH_BYTES
from actors.roles.gateway.router import Router
from chain.codec import Record
from chain.crypto.hashes import hash_bulk

# From this size on, a body that a site has had is only named.
NAMED_BYTES = 1 << 10
HELD_BYTES = 1 << 30
# Strangers can ask for blocks, so a site has only this many answers of the chain held for it.
_HELD_GOSSIP = 2
_REMEMBERED = 16_384
_MAX_QUEUED_CHUNKS = 64
_IDLE_MS = 300_000
# A session's ID as MessagePack, and the lengths of the marks with which bytes begin.
_SESSION_BYTES = 34
_BYTES_MARKS = {0xC4: 2, 0xC5: 3, 0xC6: 5}


def find_body_start(packet: bytes, kind: type[Record]) -> int:
    """The body leaves out the signature and the sender, so it is the same from whichever node.

    A client's `Fragments` and a supervisor's whole `Shard` end in the same bytes, so their bodies are those.
    """
    start = wire.OPENING_BYTES + (_SESSION_BYTES if kind in (wire.Fragments, wire.Shard) else 0)
    return start + (_BYTES_MARKS.get(packet[start], 0) if kind is wire.Shard and len(packet) > start else 0)


@dataclass
class _Held:
    """A body that sites may pull, and the offers of it that they have not confirmed."""

    data: memoryview
    used_ms: int
    is_gossip: bool
    # By site: its offers, and when they were last sent or pulled from.
    offers: dict[bytes, dict[frames.Offer, None]] = field(default_factory=dict)
    offered_ms: dict[bytes, int] = field(default_factory=dict)


class Uploads:
    def __init__(self, context: Context, router: Router) -> None:
        self._context, self._router = context, router
        self._held: OrderedDict[frames.Body, _Held] = OrderedDict()
        self.held_bytes = 0
        self._pushed: OrderedDict[tuple[bytes, frames.Body], None] = OrderedDict()
        self._queues: dict[bytes, deque[tuple[frames.Body, int]]] = {}

    def send(self, targets: dict[bytes, list[bytes]], packet: bytes, kind: type[Record]) -> None:
        """`targets` are the nodes, by their sites."""
        start, is_gossip = find_body_start(packet, kind), CROSSINGS[kind].is_gossip
        data = memoryview(packet)[start:]
        body = frames.Body(hash_bulk(data), len(data)) if len(data) >= NAMED_BYTES else None
        for site, nodes in targets.items():
            if body and (len(packet) > PUSH_BYTES or (site, body) in self._pushed):
                self._offer(site, frames.Offer(tuple(nodes), packet[:start], body), data, is_gossip)
            elif self._router.send(site, frames.Push(tuple(nodes), packet), is_use=not is_gossip) and body:
                self._pushed[site, body] = None
        while len(self._pushed) > _REMEMBERED:
            self._pushed.popitem(last=False)

    def _offer(self, site: bytes, offer: frames.Offer, data: memoryview, is_gossip: bool) -> None:
        now_ms = self._context.now_ms
        if offer.body not in self._held:
            self._held[offer.body] = _Held(data, now_ms, is_gossip)
            self.held_bytes += len(data)
        held = self._held[offer.body]
        self._held.move_to_end(offer.body)
        held.offers.setdefault(site, {})[offer] = None
        held.used_ms = held.offered_ms[site] = now_ms
        self._router.send(site, offer)
        if is_gossip:
            for body in [body for body, it in self._held.items() if it.is_gossip and site in it.offers][
                :-_HELD_GOSSIP
            ]:
                self.take_receipt(site, body)
        while self.held_bytes > HELD_BYTES and len(self._held) > 1:
            self._release(next(iter(self._held)))

    def take_request(self, site: bytes, request: frames.WantChunks) -> None:
        """Only a site to which a body was offered may pull it, since a hash is no secret."""
        held = self._held.get(request.body)
        if held and site in held.offers:
            held.used_ms = held.offered_ms[site] = self._context.now_ms
            queue = self._queues.setdefault(site, deque(maxlen=_MAX_QUEUED_CHUNKS))
            wanted = ((request.body, index) for index in request.indices if index < request.body.chunks)
            queue.extend([it for it in dict.fromkeys(wanted) if it not in queue])
        else:
            self._router.send(site, frames.Withdrawn(request.body), is_use=False)

    def take_receipt(self, site: bytes, body: frames.Body) -> None:
        if (held := self._held.get(body)) and held.offers.pop(site, None):
            del held.offered_ms[site]
            if not held.offers:
                self._release(body)

    def _release(self, body: frames.Body) -> None:
        self.held_bytes -= len(self._held.pop(body).data)

    def send_chunks(self) -> None:
        """Sites take turns, and a chunk waits here until its connection has room."""
        ready = list(self._queues)
        while ready:
            ready = [site for site in ready if self._send_chunk(site)]
        if self._queues:
            self._context.wake_at(self._context.now_ms + 100)

    def _send_chunk(self, site: bytes) -> bool:
        queue = self._queues[site]
        while queue and (queue[0][0] not in self._held or site not in self._held[queue[0][0]].offers):
            queue.popleft()
        if not queue:
            del self._queues[site]
        if not queue or not self._router.has_room(site, "bulk", frames.CHUNK_BYTES):
            return False
        body, index = queue.popleft()
        data = self._held[body].data[index * frames.CHUNK_BYTES : (index + 1) * frames.CHUNK_BYTES]
        return self._router.send(site, frames.Chunk(body, index, bytes(data)), "bulk")

    def tend(self) -> None:
        """An offer is repeated until it is confirmed, since some packets are sent only once."""
        now_ms = self._context.now_ms
        for body, held in list(self._held.items()):
            if now_ms > held.used_ms + _IDLE_MS:
                self._release(body)
                continue
            for site, offers in list(held.offers.items()):
                if self._router.is_gone(site):
                    self.take_receipt(site, body)
                elif now_ms >= held.offered_ms[site] + self._context.params.probe_ms:
                    held.offered_ms[site] = now_ms
                    for offer in offers:
                        self._router.send(site, offer)
