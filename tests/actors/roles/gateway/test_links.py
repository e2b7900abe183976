"""Connections and site records: who gets in, who is dialled, and who is cut off."""

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.core.links import Address, Failure, Scope
from actors.roles.gateway import frames
from actors.roles.gateway.addresses import may_dial
from actors.roles.gateway.connection import WINDOW
from actors.roles.gateway.handshake import find_clock_error, find_mismatch
from actors.roles.gateway.links import MAX_HANDSHAKES, MAX_STRANGERS
from actors.simulator.sites import SitePlan
from chain.crypto.signed import sign
from tests.actors.roles.gateway.bench import PLANS, SESSION, Bench, RawPeer

TWO_RELAYS = (*PLANS, SitePlan("second", ("client-2",), listens=True))


def list_links(bench, site):
    names = {host.keys.node: name for name, host in bench.gateways.items()}
    return sorted(names.get(it.site, "raw") for it in bench.get_gateway(site).read_status().links)


def is_heard(bench, sender="miner-1", to="miner-0", limit_ms=40_000):
    count = len(bench.read_mail(to, wire.Ping))
    for _ in range(limit_ms // 1_000):
        bench.send(sender, [to], wire.Ping(SESSION))
        bench.run_for(1_000)
        if len(bench.read_mail(to, wire.Ping)) > count:
            return True
    return False


@pytest.mark.parametrize("lost", ["hub", "second"])
def test_a_site_behind_nat_finds_a_second_relay_and_outlives_either(lost):
    bench = Bench(TWO_RELAYS)
    assert list_links(bench, "a") == ["hub", "second"]
    assert is_heard(bench, limit_ms=1_000)
    bench.set_line(lost, is_up=False)
    assert is_heard(bench)


def test_a_site_whose_address_changes_is_soon_reached_again():
    bench = Bench()
    bench.internet.move(bench.lines["a"], "10.7.7.7")
    assert not is_heard(bench, limit_ms=2_000)
    assert is_heard(bench)
    assert {it.host for it in bench.get_gateway("hub").links.by_site[bench.name_site("a")]} == {"10.7.7.7"}


def test_a_restarted_gateway_finds_the_network_without_the_site_that_invited_it():
    bench = Bench(TWO_RELAYS)
    bench.stop_site("hub")
    bench.stop_site("a")
    bench.start_site("a")
    assert is_heard(bench)
    assert [it.cause for _, it in bench.get_gateway("a").read_status().failures] == ["unreachable"]


def test_a_site_without_coins_is_heard_of_by_nobody_and_reaches_no_role():
    bench = Bench((*PLANS, SitePlan("poor", ("evaluator-9",), listens=True)))
    assert "poor" in list_links(bench, "hub")
    assert bench.get_gateway("a").table.find_record(bench.name_site("poor")) is None
    assert not is_heard(bench, "evaluator-9", "client-2", 3_000)
    assert not is_heard(bench, "evaluator-9", "miner-0", 3_000)


def make_record(bench, peer, members, **changes):
    record = frames.SiteRecord(bench.now_ms, (), b"p" * 32, (), tuple(members))
    return frames.SiteNews(sign(peer.keys, bench.genesis.hash, replace(record, **changes)), Scope.LOOPBACK)


def endorse(bench, name, site):
    return sign(bench.hosts[name].keys, bench.genesis.hash, wire.Membership(site, "miner", bench.now_ms))


def test_a_site_cannot_claim_a_node_that_has_not_named_it():
    bench = Bench()
    peer = RawPeer(bench).log_in()
    peer.send(make_record(bench, peer, [endorse(bench, "miner-0", bench.name_site("a"))]))
    assert peer.goodbye == "not a member"
    assert is_heard(bench, "client-2", limit_ms=1_000)


@pytest.mark.parametrize("ip, is_dialled", [("10.9.9.9", True), ("9.9.9.9", False)])
def test_a_record_from_a_public_address_cannot_point_at_a_private_one(ip, is_dialled):
    """Nor can it by way of a private link. Nothing here is a real socket."""
    bench = Bench()
    peer = RawPeer(bench, ip=ip).log_in()
    member = endorse(bench, "client-3", peer.keys.node)
    peer.send(make_record(bench, peer, [member], addresses=(Address("10.1.1.1", 22),)), 10_000)
    (failure,) = [it for contact, it in bench.get_gateway("a").read_status().failures]
    assert failure.cause == ("unreachable" if is_dialled else "forbidden_address")


@pytest.mark.parametrize(
    "ip, nearest",
    [
        *(("9.9.9.9", Scope.PUBLIC), ("192.168.1.1", Scope.PRIVATE), ("100.64.0.1", Scope.PRIVATE)),
        *(("fd00::1", Scope.PRIVATE), ("::ffff:10.0.0.1", Scope.PRIVATE), ("127.0.0.1", Scope.LOOPBACK)),
        *(
            ("::1", Scope.LOOPBACK),
            ("169.254.1.1", None),
            ("fe80::1", None),
            ("0.0.0.0", None),
            ("a.b", None),
        ),
    ],
)
def test_which_addresses_may_be_dialled(ip, nearest):
    assert [it for it in Scope if may_dial(ip, it)] == [
        it for it in Scope if nearest is not None and it >= nearest
    ]


@pytest.mark.parametrize("change", [{"nonce": b"n" * 32}, {"pin": b"p" * 32}, {"site": b"\2" * 33}])
def test_a_login_holds_only_for_one_challenge_of_one_listener(change):
    bench = Bench(PLANS[:1])
    assert RawPeer(bench).log_in(**change).goodbye == "not asked"
    assert not bench.list_bans("hub")
    assert RawPeer(bench).log_in().goodbye is None


def test_a_dialler_names_what_is_wrong():
    challenge = frames.Challenge(b"n" * 32, 3, b"x" * 32)
    assert find_mismatch(challenge, b"m" * 32, 3).cause == "other_network"
    assert find_mismatch(challenge, b"n" * 32, 2).cause == "newer_rules"
    assert find_mismatch(challenge, b"n" * 32, 3) is None
    assert find_clock_error(70_000, 10_000, 70_100, 2_000) == Failure(
        "wrong_clock", "this machine's clock is 60 s ahead"
    )
    assert find_clock_error(10_000, 70_100, 10_100, 2_000).detail == "this machine's clock is 60 s behind"
    assert find_clock_error(10_000, 19_000, 20_000, 2_000) is None


def test_a_peer_that_floods_is_cut_off_for_a_while_and_others_are_not():
    bench = Bench()
    peer = RawPeer(bench).log_in()
    for _ in range(4_500):
        peer.send(frames.NoRoute(b"\2" * 33), 0)
    bench.run_for(500)
    assert peer.goodbye == "it floods"
    assert "misbehaved" in RawPeer(bench, name="another key").log_in().goodbye
    assert is_heard(bench, limit_ms=1_000)
    bench.run_for(60_000)
    assert RawPeer(bench).log_in().goodbye is None


def test_a_peer_that_asks_but_never_reads_is_cut_off_with_little_queued():
    bench = Bench(PLANS[:1])
    peer = RawPeer(bench).log_in()
    (connection,) = bench.get_gateway("hub").links.by_site[peer.keys.node]
    for _ in range(2_200):
        peer.send(frames.Ping(1, 0), 0)
    bench.run_for(500)
    assert peer.goodbye == "it does not read"
    assert connection.sent_bytes < WINDOW


def test_a_silent_peer_is_dropped_and_a_false_pong_is_banned():
    bench = Bench(PLANS[:1])
    silent, liar = RawPeer(bench).log_in(), RawPeer(bench, name="liar", ip="10.8.8.8").log_in()
    liar.send(frames.Pong(1, True), 20_000)
    assert (silent.goodbye, liar.goodbye) == ("it does not read", "not asked")
    bench.crash("gateway-0")
    bench.start("gateway-0")
    assert list(bench.list_bans("hub")) == [liar.keys.node]


def test_strangers_cannot_take_all_places():
    bench = Bench()
    gateway = bench.get_gateway("hub")
    for index in range(MAX_STRANGERS + 4):
        RawPeer(bench, name=f"raw {index}", ip=f"10.9.9.{index + 1}").log_in()
    assert list_links(bench, "hub") == ["a", "b", *["raw"] * MAX_STRANGERS]
    for number in range(2 * MAX_HANDSHAKES):
        bench.command("gateway-0", lambda number=number: gateway.opened(-1_000 - number, "10.6.6.6"))
    assert sum(it.site is None for it in gateway.links.connections.values()) == MAX_HANDSHAKES
    assert RawPeer(bench, ip="10.5.5.5").log_in().goodbye is None
