"""Opening a connection to a site: its address is checked first, and its pin before anything is sent."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from ipaddress import ip_address

from actors.core.links import Address, Cause, Contact, Scope
from actors.roles.gateway.addresses import find_scope, may_dial
from actors.runtime.sockets.errors import LinkError, describe_error, fail
from actors.runtime.sockets.proxy import Proxy, ProxySettings
from actors.runtime.sockets.tls import make_client_context, read_pin
from actors.runtime.sockets.websocket import STREAM_BYTES, WebSocket, read_http_head

# Less than the gateway's own patience, so that the operator learns which step failed.
DIAL_SECONDS = 9.0
_MAX_IPS = 4

Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]


async def dial(contact: Contact, scope: Scope, proxies: ProxySettings) -> tuple[WebSocket, str]:
    """The connection, and the other end's IP address, which is empty behind a proxy."""
    address, deadline = contact.address, _read_clock() + DIAL_SECONDS
    is_proxied = proxies.applies_to(address)
    ips = await _find_ips(address.host, scope, is_proxied, deadline)
    if is_proxied and Scope.LOOPBACK not in map(find_scope, ips):
        proxy, ip = Proxy(proxies.url), ""
        # The proxy would resolve a name afresh. So where the guard matters, it gets the IP that has passed.
        target = Address(ips[0], address.port) if ips and scope < Scope.LOOPBACK else address
        reader, writer = await _tunnel(proxy, target, deadline)
    else:
        proxy, (ip, (reader, writer)) = None, await _connect(ips, address.port, deadline)
    try:
        return await _secure((reader, writer), contact, proxy, deadline), ip
    except BaseException:
        writer.transport.abort()
        raise


def _read_clock() -> float:
    return asyncio.get_running_loop().time()


@asynccontextmanager
async def _step(deadline: float, cause: Cause, prefix: str = "") -> AsyncIterator[None]:
    """Whatever goes wrong within is put down to this cause."""
    try:
        async with asyncio.timeout_at(deadline):
            yield
    except (OSError, UnicodeError) as error:
        raise fail(cause, prefix + describe_error(error)) from None


async def _find_ips(host: str, scope: Scope, is_proxied: bool, deadline: float) -> list[str]:
    """Those that may be dialled. Behind a proxy there may be none, since often only the proxy has DNS."""
    try:
        async with _step(_read_clock() + DIAL_SECONDS / 4 if is_proxied else deadline, "unreachable"):
            ips = await _resolve(host)
    except LinkError:
        if is_proxied:
            return []
        raise
    if allowed := [ip for ip in ips if may_dial(ip, scope)]:
        return allowed[:_MAX_IPS]
    if find_scope(ips[0]) is None:
        raise fail("forbidden_address", f"no site can have the address {ips[0]}")
    raise fail("forbidden_address", f"{ips[0]} is a local address, and was learnt from farther away")


async def _resolve(host: str) -> list[str]:
    with suppress(ValueError):
        return [str(ip_address(host))]
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


async def _connect(ips: list[str], port: int, deadline: float) -> tuple[str, Stream]:
    """Each IP gets a share of the time, so that a dead IPv6 route does not hide a working IPv4 one."""
    try:
        async with _step(_read_clock() + (deadline - _read_clock()) / len(ips), "unreachable"):
            return ips[0], await asyncio.open_connection(ips[0], port, limit=STREAM_BYTES)
    except LinkError:
        if len(ips) == 1:
            raise
    return await _connect(ips[1:], port, deadline)


async def _tunnel(proxy: Proxy, target: Address, deadline: float) -> Stream:
    async with _step(deadline, "proxy", f"the proxy {proxy.address} does not answer: "):
        reader, writer = await asyncio.open_connection(
            proxy.address.host, proxy.address.port, ssl=proxy.has_tls or None, limit=STREAM_BYTES
        )
    try:
        # A proxy is silent for as long as the site is.
        async with _step(deadline, "unreachable", f"through the proxy {proxy.address}: "):
            writer.write(proxy.make_request(target))
            proxy.check_answer(await read_http_head(reader))
    except BaseException:
        writer.transport.abort()
        raise
    return reader, writer


async def _secure(stream: Stream, contact: Contact, proxy: Proxy | None, deadline: float) -> WebSocket:
    reader, writer = stream
    prefix = f"the proxy {proxy.address} may be blocking TLS: " if proxy else "no gateway answers there: "
    async with _step(deadline, "proxy" if proxy else "unreachable", prefix):
        await writer.start_tls(make_client_context(), server_hostname=contact.address.host)
    session = writer.get_extra_info("ssl_object")
    if session is None or read_pin(session) != contact.pin:
        hint = f"; the proxy {proxy.address} may be intercepting TLS" if proxy else ""
        raise fail("wrong_pin", f"its certificate is not the pinned one{hint}")
    async with _step(deadline, "unreachable"):
        return await WebSocket.request(reader, writer, contact.address)
