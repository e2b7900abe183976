"""The sockets between simulated sites: connections with delay and bandwidth, which can stall or break."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from actors.core.links import MAX_FRAME_BYTES, Address, Dial, Failure, HangUp, LinkEffect, SendFrame
from actors.roles.gateway.addresses import may_dial
from actors.roles.gateway.role import Gateway

# TCP, TLS and the websocket's own handshake.
_OPENING_ROUND_TRIPS = 3
# What TLS and a websocket add to a frame. TCP and IP add a share of its size.
_FRAME_OVERHEAD = 30
_WIRE_PERCENT = 104
_CONNECT_TIMEOUT_MS = 5_000


@dataclass(eq=False)
class Line:
    """A site's access to the internet. All of its connections queue for it, in each direction."""

    # From here to a site with the same line and back.
    round_trip_ms: int = 50
    megabits: float = 50
    ip: str = ""
    # Where it can be dialled, and its gateway's pin. A site behind NAT has no address.
    address: Address | None = None
    pin: bytes = b""
    # Runs an order on its gateway, if that is running, and says whether it was.
    call: Callable[[Callable[[Gateway], None]], bool] = lambda order: False
    # Lines reach each other only if they are up, and on the same side of a partition.
    is_up: bool = True
    side: int = 0
    sent_bytes: int = 0
    received_bytes: int = 0
    up_free_ms: float = 0
    down_free_ms: float = 0
    ends: dict[int, "End"] = field(default_factory=dict)

    def reaches(self, other: "Line") -> bool:
        return self.is_up and other.is_up and self.side == other.side


@dataclass(eq=False)
class End:
    """One end of a connection."""

    line: Line
    number: int
    other: "End | None" = None
    # What TCP keeps sending again while the way is down. None stands for the end of the stream.
    stalled: list[bytes | None] = field(default_factory=list)
    last_arrival_ms: int = 0

    @property
    def is_open(self) -> bool:
        return self.line.ends.get(self.number) is self


class Internet:
    """Carries out gateways' `LinkEffect`s, as TLS websockets would."""

    def __init__(self, read_clock: Callable[[], int], at: Callable[[int, Callable[[], None]], None]) -> None:
        self._read_clock, self._at = read_clock, at
        self.lines: list[Line] = []
        self._accepted = count(1)
        # Each sees every frame as it is sent.
        self.taps: list[Callable[[Line, Line, bytes], None]] = []

    def perform(self, line: Line, effect: LinkEffect) -> None:
        match effect:
            case Dial():
                end = line.ends[effect.connection] = End(line, effect.connection)
                delay_ms = _OPENING_ROUND_TRIPS * line.round_trip_ms
                self._at(self._read_clock() + delay_ms, partial(self._connect, end, effect))
            case SendFrame(number, frame) if number in line.ends:
                self._send(line.ends[number], frame)
            case HangUp(number) if number in line.ends:
                self._send(line.ends.pop(number), None)

    def _connect(self, end: End, dial: Dial) -> None:
        listener = next((line for line in self.lines if line.address == dial.contact.address), None)
        if not end.is_open:
            return
        if not may_dial(dial.contact.address.host, dial.scope):
            self._fail(end, Failure("forbidden_address"))
        elif listener is None or not end.line.reaches(listener):
            failure = Failure("unreachable", "timed out")
            self._at(self._read_clock() + _CONNECT_TIMEOUT_MS, partial(self._fail, end, failure))
        elif listener.pin != dial.contact.pin:
            self._fail(end, Failure("wrong_pin"))
        else:
            self._accept(end, listener)

    def _accept(self, end: End, listener: Line) -> None:
        accepted = end.other = End(listener, -next(self._accepted), end)
        listener.ends[accepted.number] = accepted
        if listener.call(lambda gateway: gateway.opened(accepted.number, end.line.ip)):
            end.line.call(lambda gateway: gateway.opened(end.number, listener.ip))
        else:
            del listener.ends[accepted.number]
            self._fail(end, Failure("unreachable", "connection refused"))

    def _fail(self, end: End, failure: Failure) -> None:
        if end.is_open:
            del end.line.ends[end.number]
            end.line.call(lambda gateway: gateway.closed(end.number, failure))

    def _send(self, end: End, frame: bytes | None) -> None:
        if end.other is None:
            return
        source, target = end.line, end.other.line
        if end.stalled or not source.reaches(target):
            end.stalled.append(frame)
            return
        size = (len(frame or b"") + _FRAME_OVERHEAD) * _WIRE_PERCENT // 100
        start_ms = max(self._read_clock(), source.up_free_ms)
        source.up_free_ms = start_ms + size / (125 * source.megabits)
        delay_ms = (source.round_trip_ms + target.round_trip_ms) / 4
        target.down_free_ms = max(start_ms + delay_ms, target.down_free_ms) + size / (125 * target.megabits)
        arrival_ms = round(max(target.down_free_ms, source.up_free_ms + delay_ms))
        end.last_arrival_ms = max(arrival_ms, end.last_arrival_ms)
        source.sent_bytes += size
        target.received_bytes += size
        for tap in self.taps if frame else ():
            tap(source, target, frame or b"")
        self._at(end.last_arrival_ms, partial(self._arrive, end.other, frame))

    def _arrive(self, end: End, frame: bytes | None) -> None:
        if frame is None or len(frame) > MAX_FRAME_BYTES:
            self._fail(end, Failure("lost", "the connection was closed"))
            if frame:
                self._send(end, None)
        elif end.is_open:
            end.line.call(lambda gateway: gateway.received(end.number, frame))

    def resume(self) -> None:
        """Call it after lines have come back, to send what has waited."""
        for end in [end for line in self.lines for end in line.ends.values()]:
            for waiting in (end, end.other):
                if waiting and waiting.stalled:
                    frames, waiting.stalled = waiting.stalled, []
                    for frame in frames:
                        self._send(waiting, frame)

    def reset(self, line: Line) -> None:
        """The gateway's process has ended, and its machine closes its connections."""
        for end in list(line.ends.values()):
            self._send(line.ends.pop(end.number), None)

    def move(self, line: Line, ip: str) -> None:
        """The site gets another IP address. Its connections fall silent, and neither end is told."""
        line.ip = ip
        for end in line.ends.values():
            if end.other:
                end.other.other, end.other = None, None
