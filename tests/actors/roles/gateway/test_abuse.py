"""What one site cannot cost another: its transfers, its news of sites, its links or its memory."""

from msgspec.structs import replace

from actors.core import wire
from actors.core.links import Scope
from actors.roles.gateway import body_store, frames, links
from actors.roles.gateway.connection import Connection
from actors.roles.gateway.uploads import find_body_start
from actors.simulator.sites import SitePlan
from chain.codec import encode
from chain.crypto.hashes import hash_bulk, hash_of
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from tests.actors.roles.gateway.bench import PLANS, SESSION, Bench, RawPeer
from tests.actors.roles.gateway.test_links import endorse, is_heard, list_links, make_record
from tests.actors.roles.gateway.test_transfers import DATA, SHARD

SLOW = (*PLANS[:2], SitePlan("b", ("miner-1",), megabits=4))
BODY = frames.Body(hash_bulk(DATA), len(DATA))


def offer(bench, body, signature=0):
    """From site b to site a, of a body that b does not hold."""
    packet = bench.pack("miner-1", SHARD)
    prefix = packet[:1] + bytes([signature]) + packet[2 : find_body_start(packet, wire.Shard)]
    content = frames.Offer((bench.find_node("miner-0"),), prefix, body)
    router = bench.get_gateway("b").router
    bench.command(bench.gateways["b"].name, lambda: router.send(bench.name_site("a"), content))


def make_members(bench, peer, count, name="node"):
    membership = wire.Membership(peer.keys.node, "replica", 0)
    return [sign(Keys(hash_of(name, it)), bench.genesis.hash, membership) for it in range(count)]


def join(bench, name="raw", ip="10.9.9.9"):
    """A stranger with one node, which may gossip."""
    peer = RawPeer(bench, name=name, ip=ip).log_in()
    peer.send(make_record(bench, peer, make_members(bench, peer, 1, name)))
    return peer, Keys(hash_of(name, 0))


def send_parcel(bench, peer, content):
    hub = bench.name_site("hub")
    cipher = peer.keys.open_cipher(hub, b"parcels" + bench.genesis.hash)
    peer.send(frames.Parcel(peer.keys.node, hub, cipher.encrypt(encode(content), [peer.keys.node])), 0)


# Transfers


def test_a_body_that_its_holder_has_lost_does_not_hold_up_the_next():
    bench, larger = Bench(SLOW), wire.Shard(SESSION, DATA + b"more")
    bench.ask_for_data("miner-0", "miner-1")
    bench.send("miner-1", ["miner-0"], SHARD)
    bench.run_for(1_000)
    bench.crash(bench.gateways["b"].name)
    bench.start(bench.gateways["b"].name)
    bench.run_for(3_000)
    bench.send("miner-1", ["miner-0"], larger)
    assert bench.wait_for_mail("miner-0", wire.Shard, limit_ms=30_000) == larger
    assert not bench.get_gateway("a").downloads.active


def test_a_site_that_offers_a_body_first_and_never_sends_it_does_not_shut_out_its_holder(monkeypatch):
    bench = Bench()
    monkeypatch.setattr(bench.get_gateway("b").uploads, "take_request", lambda site, request: None)
    for holder in ("miner-1", "client-2"):
        bench.ask_for_data("miner-0", holder)
    offer(bench, frames.Body(SESSION, len(DATA) - 1))
    for signature in range(70):
        offer(bench, BODY, signature)
    bench.run_for(1_000)
    bench.send("client-2", ["miner-0"], SHARD)
    assert bench.wait_for_mail("miner-0", wire.Shard, limit_ms=30_000) == SHARD


def test_a_packet_for_many_nodes_is_put_together_once(monkeypatch):
    bench, delivered = Bench(), []
    monkeypatch.setattr(bench.get_gateway("a").downloads, "_deliver", lambda _, it: delivered.append(it.to))
    bench.ask_for_data("miner-0", "miner-1")
    for to in ("miner-0", "client-0"):
        bench.send("miner-1", [to], SHARD)
    bench.run_for(5_000)
    assert [set(to) for to in delivered] == [{bench.find_node("miner-0"), bench.find_node("client-0")}]


def test_a_stranger_gets_few_downloads_and_nothing_is_kept_for_it_once_it_has_gone():
    bench = Bench(PLANS[:1])
    hub, (peer, keys) = bench.get_gateway("hub"), join(bench)
    prefix = wire.pack(keys, bench.genesis.hash, wire.Tip(bench.hosts["replica-0"].role.chain.head))[
        : wire.OPENING_BYTES
    ]
    for index in range(100):
        send_parcel(bench, peer, frames.Offer((), prefix, frames.Body(hash_of("body", index), 2_000)))
    packet = bench.pack("client-0", SHARD)
    bench.command("gateway-0", lambda: hub.uploads.send({peer.keys.node: []}, packet, wire.Shard))
    bench.run_for(500)
    assert (len(hub.downloads.active), hub.uploads.held_bytes) == (16, len(DATA))
    peer.send(frames.Goodbye("bye"), 1_500)
    assert (len(hub.downloads.active), hub.uploads.held_bytes) == (0, 0)


def test_a_small_body_is_erased_in_time_too(monkeypatch):
    bench, data = Bench(), DATA[:20_000]
    monkeypatch.setattr(body_store, "KEPT_MS", 3_000)
    bench.ask_for_data("miner-0", "miner-1")
    bench.send("miner-1", ["miner-0"], wire.Shard(SESSION, data))
    bench.wait_for_mail("miner-0", wire.Shard)
    store, body = bench.get_gateway("a").downloads.store, frames.Body(hash_bulk(data), len(data))
    assert store.list_indices(body)
    bench.run_for(5_000)
    assert not store.list_indices(body)


# Requests and links


def test_a_stranger_who_asks_without_end_leaves_a_newcomer_its_share():
    bench = Bench(PLANS[:1])
    admission = bench.get_gateway("hub").admission
    greedy, newcomer = join(bench), join(bench, "new", "10.8.8.8")

    def is_admitted(stranger, kind):
        return admission.admits(stranger[0].keys.node, True, stranger[1].node, kind, 200)

    for _ in range(5):
        while is_admitted(greedy, wire.WantItems):
            pass
        assert is_admitted(newcomer, wire.WantBlocks)
        bench.run_for(1_000)


def test_one_address_cannot_hold_all_places_for_known_sites(monkeypatch):
    bench = Bench(PLANS[:1])
    monkeypatch.setattr(links, "MAX_SITES", 3)
    monkeypatch.setattr(bench.get_gateway("hub").links, "_is_known", lambda site: True)
    crowd = [RawPeer(bench, name=f"raw {index}").log_in() for index in range(4)]
    assert [it.goodbye is None for it in crowd] == [True, True, True, False]
    assert RawPeer(bench, ip="10.8.8.8").log_in().goodbye is None
    assert crowd[0].goodbye == "it has no room for more links"


def test_a_banned_site_does_not_come_back_by_a_dial_that_was_under_way():
    bench = Bench(PLANS[:2])
    own = bench.get_gateway("a").links
    bench.command("gateway-1", lambda: own.dial(bench.find_contact("hub"), Scope.LOOPBACK, "control"))
    bench.command("gateway-1", lambda: own.ban(bench.name_site("hub"), "a fault"))
    bench.run_for(2_000)
    assert list_links(bench, "a") == []


def test_the_reason_for_a_ban_is_short_and_printable():
    bench = Bench(PLANS[:1])
    peer, hub = RawPeer(bench).log_in(), bench.get_gateway("hub")
    bench.command("gateway-0", lambda: hub.links.ban(peer.keys.node, "\x1b\n" + "x" * 100_000))
    bench.run_for(200)
    assert peer.goodbye == bench.list_bans("hub")[peer.keys.node] == "??" + "x" * 198


def test_a_packet_of_a_newer_release_is_dropped_without_a_ban():
    bench = Bench()
    packet = bytes([wire.WIRE_VERSION + 1]) + bench.pack("miner-1", wire.Ping(SESSION))[1:]
    bench.send_content("b", "a", frames.Push((bench.find_node("miner-0"),), packet))
    assert not bench.read_mail("miner-0") and not bench.list_bans("a")


def test_a_sender_at_its_full_rate_never_passes_the_receivers_limit_with_its_pongs():
    context = Bench(PLANS[:1]).get_gateway("hub").context
    sender, receiver = (Connection(context, number, b"", None, "control") for number in (1, 2))
    for _ in range(3_000):
        context.now_ms += 10
        while sender.try_send(b"x"):
            assert receiver.admit(1)
            sender._read_cost = sender._sent_cost
        sender.send(frames.Pong(1, False))
        assert receiver.admit(5)


# Records


def test_a_record_that_was_lost_is_fetched_again():
    bench = Bench()
    table, lost = bench.get_gateway("a").table, bench.name_site("b")
    del table.known[lost]
    assert bench.run_until(lambda: table.is_known(lost), 40_000)


def test_a_site_that_renews_its_record_without_end_is_passed_on_at_a_pace(monkeypatch):
    monkeypatch.setattr("actors.roles.gateway.record_gossip._BURST", 400)
    monkeypatch.setattr("actors.roles.gateway.record_gossip._RATE", 20)
    bench = Bench(PLANS[:2])
    peer, hub = RawPeer(bench).log_in(), bench.get_gateway("hub")
    members = [endorse(bench, "client-3", peer.keys.node)]
    peer.send(make_record(bench, peer, members), 2_000)
    # As if each had come over another link.
    for _ in range(100):
        bench.run_for(10)
        news = make_record(bench, peer, members)
        bench.command("gateway-0", lambda news=news: hub.table.add(news, ()))
    bench.run_for(2_000)
    assert bench.get_gateway("a").table.find_record(peer.keys.node) == news.record.body


def test_dialling_again_under_a_new_key_buys_no_more_checks_of_signatures(monkeypatch):
    monkeypatch.setattr("actors.roles.gateway.record_gossip._BURST", 10)
    monkeypatch.setattr("actors.roles.gateway.record_gossip._RATE", 1)
    bench = Bench(PLANS[:1])
    peers = [join(bench, "first"), join(bench, "second"), join(bench, "third", "10.8.8.8")]
    table = bench.get_gateway("hub").table
    assert [table.find_record(peer.keys.node) is not None for peer, _ in peers] == [True, False, True]


def test_nodes_that_a_site_no_longer_names_do_not_pile_up(monkeypatch):
    monkeypatch.setattr("actors.roles.gateway.site_table.MAX_SITE_NODES", 4)
    bench = Bench(PLANS[:1])
    peer, table = RawPeer(bench).log_in(), bench.get_gateway("hub").table
    for index in range(10):
        peer.send(make_record(bench, peer, make_members(bench, peer, 4, f"node {index}")))
    assert table.find_home(Keys(hash_of("node 0", 0)).node) is None
    assert table.find_home(Keys(hash_of("node 9", 0)).node).site == peer.keys.node


def test_a_site_whose_clock_was_a_day_ahead_is_heard_of_once_it_is_right():
    bench = Bench()
    gateway = bench.get_gateway("b")
    ahead = replace(gateway.own.latest.body, issued_ms=bench.now_ms + 24 * 3_600_000)
    gateway.own.latest = gateway.context.sign(ahead)
    bench.run_for(3_000)
    assert bench.get_gateway("a").table.find_record(bench.name_site("b")) == gateway.own.latest.body
    assert is_heard(bench, limit_ms=1_000)
