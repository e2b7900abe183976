"""A gateway's connections: opening them, keeping them in bounds, and cutting off those who abuse them."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import count

from actors.core.context import Context
from actors.core.links import MAX_FRAME_BYTES, Contact, Dial, Failure, HangUp, Scope
from actors.roles.gateway import frames
from actors.roles.gateway.addresses import find_scope
from actors.roles.gateway.bans import BAN_MS, COOLING_MS, Bans
from actors.roles.gateway.connection import Connection, Traffic
from actors.roles.gateway.handshake import find_clock_error, find_mismatch
from actors.roles.gateway.identity import compute_pin, derive_tls_key
from chain.codec import encode
from chain.errors import Invalid, Reason, require

logger = logging.getLogger(__name__)

MAX_HANDSHAKES = 64
MAX_SITES = 256
MAX_STRANGERS = 16
_STRANGERS_PER_HOST = 8
# Nothing larger is decoded before its sender has logged in.
_HANDSHAKE_BYTES = 512
_MIN_PATIENCE_MS = 10_000
_NO_ROOM = "it has no room for more links"


class Links:
    """A *link* is all open connections to one site. Each side may have dialled one for each lane."""

    def __init__(
        self,
        context: Context,
        is_known: Callable[[bytes], bool],
        on_open: Callable[[Connection], None],
        on_failure: Callable[[Contact, Failure], None],
    ) -> None:
        """`on_failure` hears of each dialled connection that fails or is lost."""
        self._context, self._is_known, self._on_open, self._on_failure = (
            context,
            is_known,
            on_open,
            on_failure,
        )
        self.pin = compute_pin(derive_tls_key(context.keys).public_key())
        self.bans = Bans(context)
        self.connections: dict[int, Connection] = {}
        self.by_site: dict[bytes, list[Connection]] = {}
        # What this site says of its chain.
        self.height, self.rules_version = 0, 1
        self.patience_ms = max(3 * context.params.probe_ms, _MIN_PATIENCE_MS)
        self._secret = context.keys.derive_secret("nonces")
        self._numbers = count(1)
        self._past = Traffic()

    def find(self, site: bytes, lane: frames.Lane) -> Connection | None:
        """Of two, the one that was heard from last, since the other may be dead."""
        found = [it for it in self.by_site.get(site, ()) if it.lane == lane]
        return max(found, key=lambda it: it.heard_ms, default=None)

    def list_neighbours(self) -> list[bytes]:
        return [site for site, link in self.by_site.items() if any(it.lane == "control" for it in link)]

    def name_payer(self, site: bytes) -> bytes | str:
        """Whose budget pays for what a site asks. Keys cost nothing, so strangers pay by their address."""
        link = self.by_site.get(site)
        return link[0].host if link and not link[0].contact and not self._is_known(site) else site

    def list_strangers(self) -> list[Connection]:
        """One connection of each stranger that has dialled this site."""
        return [it for it in self._list_diallers() if not self._is_known(it.site or b"")]

    def _list_diallers(self) -> list[Connection]:
        return [link[0] for link in self.by_site.values() if not link[0].contact]

    def sum_traffic(self) -> Traffic:
        return _add_traffic(self._past, self.connections.values())

    # Opening

    def dial(self, contact: Contact, scope: Scope, lane: frames.Lane) -> None:
        number = next(self._numbers)
        self.connections[number] = Connection(self._context, number, self._secret, contact, lane)
        self._context.request(Dial(number, contact, scope))

    def take_socket(self, number: int, host: str) -> None:
        if number < 0:
            waiting = [it for it in self.connections.values() if it.site is None and it.contact is None]
            if len(waiting) >= MAX_HANDSHAKES:
                self.close(_pick_from_busiest_host(waiting), "too many are connecting")
            connection = self.connections[number] = Connection(
                self._context, number, self._secret, None, "control"
            )
            connection.send(frames.Challenge(self._context.network, self.rules_version, connection.nonce))
        if found := self.connections.get(number):
            found.host, found.scope = host, find_scope(host) or Scope.PUBLIC

    def _answer_listener(self, connection: Connection, contact: Contact, frame: frames.Frame) -> None:
        context, failure = self._context, None
        if isinstance(frame, frames.Challenge) and connection.hello_ms is None:
            failure = find_mismatch(frame, context.network, context.rules.version)
            connection.hello_ms = context.now_ms
            if failure is None:
                connection.send(
                    frames.Hello(
                        context.sign(frames.Login(frame.nonce, contact.site, contact.pin, connection.lane))
                    )
                )
        elif isinstance(frame, frames.Welcome) and connection.hello_ms is not None:
            failure = find_clock_error(
                connection.hello_ms, frame.time_ms, context.now_ms, context.params.max_future_ms
            )
            if failure is None:
                connection.grant_rate()
                self._open(connection, contact.site)
        else:
            raise Invalid(Reason.NOT_ASKED)
        if failure:
            self.close(connection, failure.cause, failure)

    def _answer_dialler(self, connection: Connection, frame: frames.Frame) -> None:
        context = self._context
        if isinstance(frame, frames.WantGenesis):
            connection.send(frames.GenesisData(encode(context.genesis), context.now_ms))
            self.close(connection, "that was the genesis block")
            return
        if not isinstance(frame, frames.Hello):
            raise Invalid(Reason.NOT_ASKED)
        login, site = frame.login.body, frame.login.signer
        require(
            (login.nonce, login.site, login.pin) == (connection.nonce, context.node, self.pin),
            Reason.NOT_ASKED,
        )
        require(site != context.node, Reason.DUPLICATE, "another gateway has this one's key")
        frame.login.check(context.network)
        if refusal := self._find_refusal(site, connection.host):
            self.close(connection, refusal)
            return
        connection.lane = login.lane
        connection.send(frames.Welcome(context.now_ms))
        self._open(connection, site)

    def _find_refusal(self, site: bytes, host: str) -> str | None:
        """It makes room for a stranger by dropping another, so that nobody can hold all places for good."""
        if reason := self.bans.find_reason(site):
            return f"this site is kept out for now: {reason}"
        if site in self.by_site:
            return None
        if self._is_known(site):
            return self._make_room(host, MAX_SITES)
        if self.bans.has_host(host):
            return "a stranger at this address misbehaved a moment ago"
        strangers = self.list_strangers()
        if len(strangers) >= MAX_STRANGERS or sum(it.host == host for it in strangers) >= _STRANGERS_PER_HOST:
            self.drop(_pick_from_busiest_host(strangers).site or b"", "it has no room for more newcomers")
        return self._make_room(host, MAX_SITES + MAX_STRANGERS)

    def _make_room(self, host: str, limit: int) -> str | None:
        """Becoming known is cheap, so a full site takes a place from an address with more than its share."""
        if len(self.by_site) < limit:
            return None
        diallers = self._list_diallers()
        counts = Counter(it.host for it in diallers)
        if max(counts.values(), default=0) <= counts[host] + 1:
            return _NO_ROOM
        self.drop(_pick_from_busiest_host(diallers).site or b"", _NO_ROOM)
        return None

    def _open(self, connection: Connection, site: bytes) -> None:
        for other in list(self.by_site.get(site, ())):
            # As after a change of address, which leaves the old connection dead but open.
            if other.lane == connection.lane and (other.contact is None) == (connection.contact is None):
                self.close(other, "a newer connection replaces it")
        connection.site = site
        self.by_site.setdefault(site, []).append(connection)
        self._on_open(connection)

    # Receiving

    def receive(
        self, number: int, data: bytes, take: Callable[[Connection, bytes, frames.Frame], None]
    ) -> None:
        """`take` gets what is not about the connection itself, and raises `Invalid` for a fault."""
        connection = self.connections.get(number)
        if connection is None:
            return
        if not connection.admit(len(data)):
            self.punish(connection, "it floods", COOLING_MS)
            return
        try:
            frame = frames.unpack_frame(data, MAX_FRAME_BYTES if connection.site else _HANDSHAKE_BYTES)
            if isinstance(frame, frames.Goodbye):
                self.close(connection, "", Failure("refused", frame.reason))
            elif connection.site:
                self._take_frame(connection, connection.site, frame, take)
            elif connection.contact:
                self._answer_listener(connection, connection.contact, frame)
            else:
                self._answer_dialler(connection, frame)
        except Invalid as error:
            if error.reason is Reason.NEWER_VERSION and not connection.site:
                self.close(connection, "this release is older", Failure("newer_rules", error.detail))
            else:
                self.punish(connection, error.reason.name.lower().replace("_", " "), BAN_MS)

    def _take_frame(
        self,
        connection: Connection,
        site: bytes,
        frame: frames.Frame,
        take: Callable[[Connection, bytes, frames.Frame], None],
    ) -> None:
        if isinstance(frame, frames.Ping):
            if self._is_known(site):
                connection.grant_rate()
            connection.height = frame.height
            connection.send(frames.Pong(frame.nonce, connection.is_known))
            if connection.is_overfull:
                self.punish(connection, "it does not read", COOLING_MS)
        elif isinstance(frame, frames.Pong):
            require(connection.take_pong(frame), Reason.NOT_ASKED)
        else:
            take(connection, site, frame)

    def try_send(self, connection: Connection, data: bytes) -> bool:
        is_sent = connection.try_send(data)
        connection.ping_if_due(self.height, self._context.params.probe_ms)
        return is_sent

    # Closing

    def tend(self) -> None:
        now_ms = self._context.now_ms
        for connection in list(self.connections.values()):
            if connection.site is None:
                if now_ms > connection.since_ms + self.patience_ms:
                    self.close(
                        connection, "the handshake took too long", Failure("unreachable", "no answer in time")
                    )
            elif connection.is_stuck(self.patience_ms):
                self.close(connection, "it does not read", Failure("lost", "it stopped answering"))
            else:
                connection.ping_if_due(self.height, self._context.params.probe_ms)

    def punish(self, connection: Connection, reason: str, duration_ms: int) -> None:
        """Only a site that has logged in can be banned. Otherwise anyone could get any site banned."""
        if connection.site:
            self.ban(connection.site, reason, duration_ms)
        else:
            self.close(connection, reason, Failure("refused", f"it is no gateway ({reason})"))

    def ban(self, site: bytes, reason: str, duration_ms: int = BAN_MS) -> None:
        reason = _clean(reason)
        logger.warning("site %s is kept out for %d s: %s", site.hex()[:12], duration_ms // 1_000, reason)
        link = self.by_site.get(site)
        self.bans.add(site, duration_ms, reason, link[0].host if link and not self._is_known(site) else "")
        self.drop(site, reason)

    def drop(self, site: bytes, reason: str) -> None:
        """A dial that is under way ends too, or a banned site could come back by answering it late."""
        for connection in list(self.connections.values()):
            if site == (connection.contact.site if connection.contact else connection.site):
                self.close(connection, reason)

    def close(self, connection: Connection, reason: str, failure: Failure | None = None) -> None:
        """`reason` is for the other end, and `failure` for this site's operator."""
        if connection.number in self.connections:
            if reason:
                connection.send(frames.Goodbye(_clean(reason)))
            self._context.request(HangUp(connection.number))
            self.forget(connection.number, failure)

    def forget(self, number: int, failure: Failure | None) -> None:
        connection = self.connections.pop(number, None)
        if connection is None:
            return
        self._past = _add_traffic(self._past, [connection])
        if connection.site:
            self.by_site[connection.site].remove(connection)
            if not self.by_site[connection.site]:
                del self.by_site[connection.site]
        if connection.contact and failure:
            self._on_failure(connection.contact, failure)


def _clean(reason: str) -> str:
    """It may quote what another site sent, and goes to the log, the store and a `Goodbye`."""
    return re.sub(r"[^ -~]", "?", reason[:200])


def _add_traffic(traffic: Traffic, connections: Iterable[Connection]) -> Traffic:
    for it in connections:
        traffic = Traffic(traffic.sent_bytes + it.sent_bytes, traffic.received_bytes + it.received_bytes)
    return traffic


def _pick_from_busiest_host(connections: list[Connection]) -> Connection:
    """The oldest of the address that has most, so that one machine's flood pushes out only its own."""
    counts = Counter(connection.host for connection in connections)
    return max(connections, key=lambda it: (counts[it.host], -it.since_ms))
