"""A gateway's port, and the sockets on it that the gateway does not know of yet, or any more."""

import asyncio
import errno
import socket
import ssl
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import IPv6Address, ip_address

from actors.core.links import Address
from actors.runtime.sockets.errors import ListenError, describe_error, fail
from actors.runtime.sockets.websocket import STREAM_BYTES, WebSocket

MAX_UNSETTLED = 64
HANDSHAKE_SECONDS = 10.0
_CURES = {
    errno.EADDRINUSE: "the port is taken; stop what uses it, or choose another",
    errno.EADDRNOTAVAIL: "this machine does not have that address; listen on 0.0.0.0, and advertise it",
    errno.EACCES: "this user may not bind that port; choose one above 1023",
}


def bind(address: Address) -> socket.socket:
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family, *_, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        listener = socket.create_server(place, family=family, backlog=256, dualstack_ipv6=place[0] == "::")
    except (OSError, UnicodeError) as error:
        reason = _CURES.get(getattr(error, "errno", 0)) or describe_error(error)
        raise ListenError(f"cannot listen on {address}: {reason}") from None
    listener.setblocking(False)
    return listener


def name_host(ip: str) -> str:
    """A port that serves both families shows an IPv4 address in the form of IPv6."""
    address = ip_address(ip)
    return str(address.ipv4_mapped or address) if isinstance(address, IPv6Address) else ip


async def answer(accepted: socket.socket, context: ssl.SSLContext) -> WebSocket:
    """Go through TLS and HTTP. If that fails or is cancelled, the socket is closed."""
    loop, reader, transport = asyncio.get_running_loop(), asyncio.StreamReader(STREAM_BYTES), None
    protocol = asyncio.StreamReaderProtocol(reader)
    try:
        async with asyncio.timeout(HANDSHAKE_SECONDS):
            # asyncio does this only for sockets that it has made itself.
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            transport, _ = await loop.connect_accepted_socket(lambda: protocol, accepted, ssl=context)
            return await WebSocket.accept(reader, asyncio.StreamWriter(transport, protocol, reader, loop))
    except BaseException as error:
        if transport:
            transport.abort()
        if isinstance(error, OSError):
            raise fail("lost", describe_error(error)) from None
        raise


class Unsettled:
    """The tasks whose sockets are opening or closing, and so are outside the gateway's own limits."""

    def __init__(self) -> None:
        self._hosts: dict[asyncio.Task[object], str] = {}

    @contextmanager
    def hold(self, host: str) -> Iterator[None]:
        """The oldest of the busiest host makes room, so that one machine's flood pushes out only its own."""
        if len(self._hosts) >= MAX_UNSETTLED:
            counts = Counter(self._hosts.values())
            oldest = max(self._hosts, key=lambda task: counts[self._hosts[task]])
            del self._hosts[oldest]
            oldest.cancel()
        if task := asyncio.current_task():
            self._hosts[task] = host
        try:
            yield
        finally:
            if task:
                self._hosts.pop(task, None)
