"""One connection to another gateway, and the limits that keep its other end from costing this site much."""

from collections import deque
from dataclasses import dataclass

from actors.core.context import Context
from actors.core.links import Contact, Scope, SendFrame
from actors.core.token_bucket import TokenBucket
from actors.roles.gateway import frames
from chain.codec import Record
from chain.crypto.hashes import as_number, hash_of

# A frame counts as this many bytes more than it has, since handling it costs more than its bytes do.
FRAME_COST = 4_096
# What may be on its way unread. It bounds the memory that a slow reader can hold.
WINDOW = 4 << 20
_PING_COST = 256 << 10
# A sender keeps to half of the receiver's burst, and the window bounds how frames can bunch on their way. So
# only a site that floods on purpose ever passes the receiver's limit.
_BURST = 16 << 20
_STRANGER_RATE = 1 << 20
_KNOWN_RATES: dict[frames.Lane, int] = {"control": 16 << 20, "bulk": 256 << 20}


class Traffic(Record, frozen=True):
    sent_bytes: int = 0
    received_bytes: int = 0


@dataclass(frozen=True)
class _Probe:
    """A `Ping` that waits for its `Pong`."""

    nonce: int
    sent_ms: int
    # Of all frames before it.
    cost: int


class Connection:
    """Until the handshake is over it has no `site`."""

    def __init__(
        self, context: Context, number: int, secret: bytes, contact: Contact | None, lane: frames.Lane
    ) -> None:
        """`contact` is whom this site has dialled, if it is the dialler."""
        self._context, self.number, self.contact, self.lane = context, number, contact, lane
        self._secret = hash_of("connection", secret, number, context.now_ms)
        self.nonce = hash_of("challenge", self._secret)
        self.site: bytes | None = None
        self.host, self.scope = "", Scope.PUBLIC
        self.since_ms = self.heard_ms = self.used_ms = context.now_ms
        self.hello_ms: int | None = None
        self.sent_bytes = self.received_bytes = self.height = 0
        self.round_trip_ms: int | None = None
        # Whether the other end may send at the rate for known sites.
        self.is_known = False
        self._inflow = TokenBucket(_STRANGER_RATE, _BURST)
        self._outflow = TokenBucket(_STRANGER_RATE, _BURST // 2)
        self._probes: deque[_Probe] = deque()
        self._sent_cost = self._read_cost = self._pinged_cost = self._pinged_ms = self._answered_ms = 0

    def grant_rate(self) -> None:
        self.is_known, self._inflow.per_second = True, _KNOWN_RATES[self.lane]

    def admit(self, size: int) -> bool:
        """Count a frame that has arrived. False if the sender is over its rate."""
        self.heard_ms = self._context.now_ms
        self.received_bytes += size
        return self._inflow.take(self.heard_ms, size + FRAME_COST)

    def has_room(self, size: int) -> bool:
        cost = size + FRAME_COST
        return self._sent_cost - self._read_cost + cost <= WINDOW and self._outflow.has(
            self._context.now_ms, cost
        )

    def try_send(self, data: bytes) -> bool:
        """A frame for which there is no room is lost, as any packet may be."""
        if not self.has_room(len(data)):
            return False
        self._write(data)
        return True

    def send(self, frame: frames.Frame) -> None:
        """For the few small frames that keep the connection itself going."""
        self._write(frames.pack_frame(frame))

    def _write(self, data: bytes) -> None:
        # Even into debt, since the receiver counts pings and pongs too.
        self._outflow.charge(len(data) + FRAME_COST)
        self._sent_cost += len(data) + FRAME_COST
        self.sent_bytes += len(data)
        self._context.request(SendFrame(self.number, data))

    def ping_if_due(self, height: int, interval_ms: int) -> None:
        now_ms = self._context.now_ms
        if self._sent_cost - self._pinged_cost >= _PING_COST or (
            not self._probes and now_ms >= self._pinged_ms + interval_ms
        ):
            nonce = as_number(hash_of("ping", self._secret, self._sent_cost)) >> 193
            self.send(frames.Ping(nonce, height))
            self._probes.append(_Probe(nonce, now_ms, self._sent_cost))
            self._pinged_cost, self._pinged_ms = self._sent_cost, now_ms

    def take_pong(self, pong: frames.Pong) -> bool:
        """False if it is not the answer that is due."""
        if not self._probes or self._probes[0].nonce != pong.nonce:
            return False
        probe, self._answered_ms = self._probes.popleft(), self._context.now_ms
        self._read_cost, self.round_trip_ms = probe.cost, self._answered_ms - probe.sent_ms
        if pong.is_known:
            self._outflow.per_second = _KNOWN_RATES[self.lane]
        return True

    @property
    def is_overfull(self) -> bool:
        """Only answers to its pings can bring this about, from a site that sends but does not read."""
        return self._sent_cost - self._read_cost > 2 * WINDOW

    def is_stuck(self, patience_ms: int) -> bool:
        """Whether the other end has stopped reading, or reads so slowly that its frames are of no use."""
        if not self._probes:
            return False
        now_ms, oldest_ms = self._context.now_ms, self._probes[0].sent_ms
        return (
            now_ms > max(oldest_ms, self._answered_ms) + patience_ms or now_ms > oldest_ms + 3 * patience_ms
        )
