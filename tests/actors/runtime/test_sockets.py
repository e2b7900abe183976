"""Gateways on real sockets. Nothing here connects to any address but loopback."""

import asyncio
import socket
import ssl
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from random import Random

import pytest
from msgspec.structs import replace

from actors.core.links import Address, Contact, Scope
from actors.roles.gateway.identity import derive_tls_key
from actors.roles.gateway.role import Gateway
from actors.runtime import bootstrap
from actors.runtime.bootstrap import LinkError, fetch_genesis
from actors.runtime.runner import read_clock_ms
from actors.runtime.sockets import dialling, listening
from actors.runtime.sockets.errors import ListenError
from actors.runtime.sockets.proxy import ProxySettings
from actors.runtime.sockets.tls import make_client_context, make_server_context
from tests.actors.runtime import hostile_peer
from tests.actors.runtime.sites import Site, find_free_address, transfer
from tests.pouw_ray.processes import wait_until

# Only the tests' own proxy and resolver ever see these.
FAR = Address("site.invalid", 7077)
PRIVATE_IP, LINK_LOCAL_IP = "192.0.2.1", "fe80::1"


@pytest.fixture(autouse=True)
def names(monkeypatch):
    """The names that resolve. A connection that would leave loopback fails the test before it is made."""
    known, connect, resolve = {}, socket.socket.connect, socket.getaddrinfo

    def connect_to_loopback(self, address):
        assert address[0] == "127.0.0.1"
        return connect(self, address)

    def resolve_here(host, port, *arguments, **options):
        if host == "127.0.0.1":
            return resolve(host, port, *arguments, **options)
        if host not in known:
            raise socket.gaierror
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (ip, port)) for ip in known[host]]

    monkeypatch.setattr(socket.socket, "connect", connect_to_loopback)
    monkeypatch.setattr(socket, "getaddrinfo", resolve_here)
    monkeypatch.setattr("actors.runtime.sockets.websocket._FLUSH_SECONDS", 0.2)
    for variable in ("https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(variable, raising=False)
        monkeypatch.delenv(variable.upper(), raising=False)
    return known


@pytest.fixture
def founder(tmp_path):
    with closing(Site(tmp_path / "founder", 0, listens=True)) as site:
        yield site


@pytest.fixture
def joiner(founder, tmp_path):
    with closing(Site(tmp_path / "joiner", 1, [founder.contact])) as site:
        wait_until(lambda: site.reaches(founder) and founder.reaches(site))
        yield site


@contextmanager
def serve(handle):
    """A server for one connection."""

    def run():
        with suppress(OSError), listener.accept()[0] as connection:
            handle(connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=run, daemon=True).start()
        yield Address(*listener.getsockname())


def pump(source, target):
    with suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)


def make_proxy(requests, status=200, leads_to=None):
    """Whatever it is asked for, it connects only to `leads_to`."""

    def handle(client):
        requests.append(client.recv(4_096).decode())
        client.sendall(f"HTTP/1.1 {status} Whatever\r\n\r\n".encode())
        if leads_to:
            with socket.create_connection((leads_to.host, leads_to.port)) as server:
                threading.Thread(target=pump, args=(server, client), daemon=True).start()
                pump(client, server)

    return serve(handle)


def find_failure(address, scope=Scope.LOOPBACK, proxy="", pin=bytes(32)):
    with pytest.raises(LinkError) as caught:
        asyncio.run(dialling.dial(Contact(bytes(33), address, pin), scope, ProxySettings(proxy)))
    return caught.value.failure.cause, caught.value.failure.detail


def is_closed(connection):
    connection.settimeout(60)
    with suppress(ConnectionError):
        return connection.recv(1) == b""
    return True


# Links


def test_two_gateways_exchange_large_packets_both_ways(founder, joiner):
    data = Random(0).randbytes(5 << 20)
    assert transfer(founder, joiner, data) == data
    assert transfer(joiner, founder, data[::-1]) == data[::-1]
    (link,) = joiner.ask(Gateway.read_status).links
    assert (link.host, link.is_dialled) == ("127.0.0.1", True)
    assert len(data) < link.traffic.received_bytes < 1.05 * len(data)


def test_a_role_that_is_built_again_loses_its_connections_and_gets_new_ones(founder, joiner, monkeypatch):
    monkeypatch.setattr("actors.runtime.runner._PAUSE_AFTER_FAULT_SECONDS", 0)
    before = founder.ask(lambda gateway: set(gateway.links.connections))
    peer = hostile_peer.Peer(founder.contact)
    with peer.socket:
        peer.log_in()
        with pytest.raises(ZeroDivisionError):
            founder.ask(lambda gateway: 1 / 0)
        with pytest.raises(ConnectionError):
            peer.behave()
    wait_until(lambda: founder.reaches(joiner) and joiner.reaches(founder))
    assert before.isdisjoint(founder.ask(lambda gateway: set(gateway.links.connections)))
    assert transfer(founder, joiner, b"again") == b"again"


def test_the_operator_learns_that_a_link_was_lost(founder, tmp_path, monkeypatch):
    failures = []
    monkeypatch.setattr(Gateway, "_note_failure", lambda self, contact, failure: failures.append(failure))
    with closing(Site(tmp_path / "joiner", 1, [founder.contact])) as joiner:
        wait_until(lambda: joiner.ask(Gateway.read_status).links)
        founder.ask(lambda gateway: gateway.links.drop(joiner.keys.node, ""))
        assert wait_until(lambda: failures)[0].cause == "lost"


def test_a_taken_port_is_named(founder):
    with pytest.raises(ListenError, match=f"cannot listen on {founder.contact.address}: the port is taken"):
        listening.bind(founder.contact.address)


@pytest.mark.slow
def test_only_a_gateway_imports_websockets():
    code = "import sys, actors.cluster.launch, actors.runtime.bootstrap; print('websockets' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


# Fetching the genesis block, and each cause of failure


def test_a_newcomer_fetches_the_genesis_block_even_from_within_an_event_loop(founder):
    async def fetch():
        return fetch_genesis(founder.contact, founder.genesis.hash)

    assert asyncio.run(fetch()) == founder.genesis


def test_a_newcomer_is_told_what_does_not_match(founder, monkeypatch):
    def refuse(contact=founder.contact, network=founder.genesis.hash):
        with pytest.raises(LinkError) as caught:
            fetch_genesis(contact, network)
        return caught.value.failure

    assert refuse(replace(founder.contact, pin=bytes(32))).cause == "wrong_pin"
    assert refuse(network=bytes(32)).cause == "other_network"
    monkeypatch.setattr(bootstrap, "read_clock_ms", lambda: read_clock_ms() + 3_600_000)
    assert refuse().cause == "wrong_clock"
    other = replace(founder.genesis, time_ms=1)
    founder.ask(lambda gateway: setattr(gateway.context, "genesis", other))
    assert other.hash.hex()[:12] in refuse().detail
    wait_until(lambda: founder.ask(lambda gateway: gateway.chain_link.view))
    founder.ask(lambda gateway: setattr(gateway.links, "rules_version", 999))
    assert refuse().cause == "newer_rules"


def test_an_unreachable_site_says_at_which_step(monkeypatch):
    assert find_failure(find_free_address()) == ("unreachable", "connection refused")
    assert find_failure(FAR) == ("unreachable", "the name does not resolve")
    with serve(lambda it: it.recv(4_096) and it.sendall(b"HTTP/1.1 400 No\r\n\r\n")) as address:
        cause, detail = find_failure(address)
    assert (cause, detail.partition(" (")[0]) == ("unreachable", "no gateway answers there: TLS failed")
    monkeypatch.setattr(dialling, "DIAL_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        cause, detail = find_failure(Address(*silent.getsockname()))
    assert (cause, detail.endswith("timed out")) == ("unreachable", True)


def test_nothing_is_sent_to_a_wrong_pin_and_no_redirect_is_followed(founder):
    context, heard = make_server_context(derive_tls_key(founder.keys)), []

    def redirect(connection):
        with context.wrap_socket(connection, server_side=True) as secure:
            heard.append(secure.recv(4_096))
            secure.sendall(
                f"HTTP/1.1 302 Found\r\nLocation: wss://{founder.contact.address}/\r\n\r\n".encode()
            )

    with serve(redirect) as address:
        assert find_failure(address) == ("wrong_pin", "its certificate is not the pinned one")
    with serve(redirect) as address:
        assert find_failure(address, pin=founder.contact.pin)[0] == "unreachable"
    assert [request[:4] for request in heard if request] == [b"GET "]


@pytest.mark.parametrize("proxy", ["", "http://127.0.0.1:9"])
@pytest.mark.parametrize(
    ("ip", "scope"),
    [
        ("127.0.0.1", Scope.PRIVATE),
        ("::ffff:127.0.0.1", Scope.PUBLIC),
        (PRIVATE_IP, Scope.PUBLIC),
        (LINK_LOCAL_IP, Scope.LOOPBACK),
    ],
)
def test_an_address_nearer_than_its_source_is_never_dialled(names, monkeypatch, ip, scope, proxy):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it connected"))
    names[FAR.host] = [ip]
    for address in (FAR, Address(ip, 7077)):
        assert find_failure(address, scope, proxy)[0] == "forbidden_address"


def test_of_a_name_only_the_allowed_ips_are_dialled(founder, names):
    names[FAR.host] = [LINK_LOCAL_IP, "127.0.0.1"]
    contact = replace(founder.contact, address=Address(FAR.host, founder.contact.address.port))
    assert fetch_genesis(contact, founder.genesis.hash) == founder.genesis


# Proxies


def test_a_proxy_carries_the_link_but_is_never_asked_for_loopback(founder, monkeypatch):
    requests = []
    with make_proxy(requests, leads_to=founder.contact.address) as proxy:
        monkeypatch.setenv("https_proxy", f"http://user:p%40ss@{proxy}")
        for address in (founder.contact.address, FAR):
            assert fetch_genesis(replace(founder.contact, address=address), founder.genesis.hash)
    assert requests == [
        f"CONNECT {FAR} HTTP/1.1\r\nHost: {FAR}\r\nProxy-Authorization: Basic dXNlcjpwQHNz\r\n\r\n"
    ]


def test_a_proxy_gets_the_checked_ip_of_a_name_that_a_stranger_gave(names):
    requests, names[FAR.host] = [], [PRIVATE_IP]
    with make_proxy(requests, 403) as proxy:
        find_failure(FAR, Scope.PRIVATE, str(proxy))
    assert requests[0].startswith(f"CONNECT {PRIVATE_IP}:7077 ")


@pytest.mark.parametrize(
    ("status", "cause", "words"),
    [
        (403, "proxy", "blocks the connection (HTTP 403)"),
        (407, "proxy", "user name and password"),
        ("x", "proxy", "no HTTP answer"),
        (200, "proxy", "may be blocking TLS"),
        (502, "unreachable", "could not reach it"),
    ],
)
def test_a_proxy_that_refuses_is_named_without_its_password(status, cause, words):
    with make_proxy([], status) as proxy:
        found, detail = find_failure(FAR, proxy=f"http://user:secret@{proxy}")
    assert found == cause
    assert words in detail
    assert str(proxy) in detail
    assert "secret" not in detail


def test_a_proxy_that_is_down_or_ill_named_is_the_cause():
    for url in (f"http://{find_free_address()}", "socks5://127.0.0.1:9", "http://127.0.0.1:port", "http://"):
        assert find_failure(FAR, proxy=url)[0] == "proxy"


def test_another_certificate_behind_a_proxy_may_be_the_proxys(founder):
    with make_proxy([], leads_to=founder.contact.address) as proxy:
        cause, detail = find_failure(FAR, proxy=f"http://{proxy}")
    assert cause == "wrong_pin"
    assert detail.endswith(f"the proxy {proxy} may be intercepting TLS")


@pytest.mark.parametrize(
    ("exceptions", "host", "applies"),
    [
        ("", "a.invalid", True),
        ("*", "a.invalid", False),
        ("b.invalid, .A.invalid", "x.a.invalid", False),
        ("a.invalid", "xa.invalid", True),
        ("a.invalid:7077", "a.invalid", False),
        ("a.invalid:80", "a.invalid", True),
        ("192.0.2.0/24", PRIVATE_IP, False),
        ("192.0.2.2", PRIVATE_IP, True),
    ],
)
def test_no_proxy_lists_the_hosts_that_are_dialled_directly(exceptions, host, applies):
    assert ProxySettings("http://proxy.invalid", exceptions).applies_to(Address(host, 7077)) is applies


# Hostile peers


@pytest.mark.parametrize(
    ("fault", "bans"),
    [
        ("flood", ["it floods"]),
        ("oversized", []),
        ("malformed", ["malformed"]),
        ("slow", ["it does not read"]),
    ],
)
def test_a_hostile_peer_is_cut_off_and_an_honest_link_goes_on(founder, joiner, fault, bans):
    honest = founder.ask(lambda gateway: set(gateway.links.connections))
    report = hostile_peer.misbehave(founder.contact, hostile_peer.FAULTS[fault])
    assert (report["logged_in"], report["cut_off"]) == (True, True)
    assert [reason for _, reason in founder.ask(Gateway.read_status).bans] == bans
    wait_until(lambda: founder.ask(lambda gateway: set(gateway.links.connections)) == honest)
    # One task accepts, and one serves each connection. Nothing is left of the peer's.
    wait_until(lambda: len(founder.sockets._tasks) == 1 + len(honest))
    assert transfer(founder, joiner, bytes(200_000)) == bytes(200_000)
    assert founder.gateway.faults == 0


@pytest.mark.parametrize(
    "send",
    [
        lambda protocol: protocol.send_ping(b""),
        lambda protocol: protocol.send_text(b"text"),
        lambda protocol: protocol.send_binary(b"", fin=False),
    ],
    ids=["ping", "text", "fragment"],
)
def test_what_the_gateway_would_not_count_ends_the_connection(founder, send):
    def fault(peer):
        send(peer.protocol)
        peer.write()
        while True:
            peer.receive()

    report = hostile_peer.misbehave(founder.contact, fault)
    assert (report["logged_in"], report["cut_off"], report["goodbye"]) == (True, True, "")


def test_while_the_role_is_busy_a_flood_waits_in_its_senders_socket(founder):
    is_busy, may_go_on, peer = threading.Event(), threading.Event(), hostile_peer.Peer(founder.contact)
    with peer.socket, ExitStack() as cleanup:
        peer.log_in()
        cleanup.callback(may_go_on.set)
        founder.gateway.order(lambda gateway: is_busy.set() or may_go_on.wait())
        is_busy.wait()
        peer.limit_wait = lambda: peer.socket.settimeout(0.3)
        with pytest.raises(TimeoutError):
            hostile_peer.flood(peer)
        assert len(founder.gateway._orders) <= 2
    # Nearly all of it is in the kernel's buffers.
    assert peer.sent_bytes < 16 << 20


def test_sockets_that_never_finish_tls_are_few_and_short_lived(founder, monkeypatch):
    monkeypatch.setattr(listening, "MAX_UNSETTLED", 4)
    place = (founder.contact.address.host, founder.contact.address.port)
    with ExitStack() as cleanup:
        other = cleanup.enter_context(socket.create_connection(place, source_address=("127.0.0.2", 0)))
        idle = [cleanup.enter_context(socket.create_connection(place)) for _ in range(8)]
        assert all(map(is_closed, idle[:5]))
        # The older one from another address has kept its place.
        cleanup.enter_context(make_client_context().wrap_socket(other))
        assert fetch_genesis(founder.contact, founder.genesis.hash)
        monkeypatch.setattr(listening, "HANDSHAKE_SECONDS", 0.05)
        assert is_closed(cleanup.enter_context(socket.create_connection(place)))


def test_tls_before_version_1_3_is_refused(founder):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    place = (founder.contact.address.host, founder.contact.address.port)
    with socket.create_connection(place) as plain, pytest.raises((ssl.SSLError, ConnectionError)):
        context.wrap_socket(plain)
