"""Packets from site to site: routes, sealing, and large packets by hash."""

from random import Random

import pytest

from actors.core import wire
from actors.roles.gateway import frames
from actors.roles.gateway.admission import CROSSINGS
from actors.simulator.sites import SitePlan
from chain.codec import encode
from chain.crypto.hashes import hash_bulk
from tests.actors.roles.gateway.bench import PLANS, SESSION, Bench

DATA = Random(0).randbytes(3_000_000)
SHARD = wire.Shard(SESSION, DATA)


def test_two_sites_behind_nat_talk_through_a_relay_that_can_read_nothing():
    bench, seen = Bench(), []
    bench.internet.taps.append(lambda source, target, frame: seen.append(frame))
    bench.ask_for_data("miner-0", "miner-1")
    bench.send("miner-1", ["miner-0"], SHARD)
    assert bench.wait_for_mail("miner-0", wire.Shard) == SHARD
    assert bench.get_gateway("hub").router.relayed_bytes > len(DATA)
    assert not any(SESSION in frame or DATA[200_000:200_032] in frame for frame in seen)
    assert bench.run_until(lambda: not bench.get_gateway("b").uploads.held_bytes, 1_000)


def test_a_body_crosses_to_a_site_once_whoever_sends_it_and_however_often():
    bench = Bench()
    fragments = (DATA[:1_000_000], DATA[1_000_000:])
    bench.ask_for_data("miner-0", "miner-1")
    bench.ask_for_data("client-0", "client-2")
    before = bench.lines["a"].received_bytes
    for _ in range(3):
        bench.send("miner-1", ["miner-0"], wire.Shard(SESSION, encode(fragments)))
        bench.send("client-2", ["client-0"], wire.Fragments(SESSION, fragments))
        bench.run_for(700)
    assert bench.wait_for_mail("client-0", wire.Fragments).fragments == fragments
    assert bench.wait_for_mail("miner-0", wire.Shard).data == encode(fragments)
    assert len(DATA) < bench.lines["a"].received_bytes - before < 1.1 * len(DATA)


def test_a_small_body_that_a_site_has_had_is_only_named():
    bench, shard = Bench(), wire.Shard(SESSION, DATA[:20_000])
    bench.ask_for_data("miner-0", "miner-1")
    before = bench.lines["a"].received_bytes
    for to in ("miner-0", "client-0"):
        bench.send("miner-1", [to], shard)
        assert bench.wait_for_mail(to, wire.Shard) == shard
    assert bench.lines["a"].received_bytes - before < 25_000


def test_a_request_is_not_repeated_while_its_answer_is_coming():
    bench = Bench((*PLANS[:2], SitePlan("b", ("miner-1",), megabits=4)))
    bench.ask_for_data("miner-0", "miner-1")
    bench.send("miner-1", ["miner-0"], SHARD)
    bench.run_for(2_000)
    bench.send("miner-0", ["miner-1"], wire.WantData(SESSION))
    bench.wait_for_mail("miner-0", wire.Shard)
    assert len(bench.read_mail("miner-1", wire.WantData)) == 1


@pytest.mark.parametrize("killed", ["a", "b", "hub"])
def test_a_transfer_goes_on_where_it_was_after_any_gateway_on_its_way_is_killed(killed):
    bench = Bench((*PLANS[:2], SitePlan("b", ("miner-1",), megabits=4)))
    bench.ask_for_data("miner-0", "miner-1")
    before = bench.lines["a"].received_bytes
    bench.send("miner-1", ["miner-0"], SHARD)
    bench.run_for(4_000)
    bench.crash(bench.gateways[killed].name)
    bench.run_for(4_000)
    bench.start(bench.gateways[killed].name)
    # As roles do, it asks until it has its answer.
    for _ in range(10):
        bench.send("miner-0", ["miner-1"], wire.WantData(SESSION))
        bench.send("miner-1", ["miner-0"], SHARD)
        bench.run_for(3_000)
    assert bench.read_mail("miner-0", wire.Shard)[0] == SHARD
    assert bench.lines["a"].received_bytes - before < 1.5 * len(DATA)


def test_another_holder_is_asked_only_once_the_first_stops():
    bench = Bench((*PLANS[:2], SitePlan("b", ("miner-1",), megabits=4)))
    for holder in ("miner-1", "client-2"):
        bench.ask_for_data("miner-0", holder)
    bench.send("miner-1", ["miner-0"], SHARD)
    bench.run_for(1_000)
    bench.send("client-2", ["miner-0"], SHARD)
    bench.run_for(2_000)
    assert [it.holder for it in bench.get_gateway("a").read_status().downloads] == [bench.name_site("b")]
    bench.set_line("b", is_up=False)
    assert bench.wait_for_mail("miner-0", wire.Shard) == SHARD


def test_a_small_packet_does_not_wait_for_a_large_one():
    bench = Bench((*PLANS[:2], SitePlan("b", ("miner-1",), megabits=20)))
    bench.ask_for_data("miner-0", "miner-1")
    bench.send("miner-1", ["miner-0"], wire.Shard(SESSION, 4 * DATA))
    bench.run_for(1_000)
    bench.send("miner-1", ["miner-0"], wire.Pong(SESSION))
    bench.wait_for_mail("miner-0", wire.Pong, limit_ms=1_000)
    assert not bench.read_mail("miner-0", wire.Shard)


def test_data_that_nobody_asked_for_is_not_fetched():
    bench = Bench()
    before = bench.lines["a"].received_bytes
    bench.send("miner-1", ["miner-0"], SHARD)
    bench.run_for(10_000)
    assert not bench.read_mail("miner-0") and bench.lines["a"].received_bytes - before < 100_000


def test_only_a_site_that_was_offered_a_body_may_pull_it():
    bench = Bench()
    bench.send("miner-1", ["miner-0"], SHARD)
    bench.run_for(1_000)
    before = bench.lines["b"].sent_bytes
    bench.send_content("hub", "b", frames.WantChunks(frames.Body(hash_bulk(DATA), len(DATA)), (0, 1)))
    assert bench.get_gateway("b").uploads.held_bytes == len(DATA)
    assert bench.lines["b"].sent_bytes - before < frames.CHUNK_BYTES


def test_a_holder_who_sends_other_bytes_than_it_offered_is_banned():
    bench = Bench()
    bench.ask_for_data("miner-0", "miner-1")
    bench.send("miner-1", ["miner-0"], SHARD)
    bench.run_for(10)
    (held,) = bench.get_gateway("b").uploads._held.values()
    held.data = memoryview(bytes(len(DATA)))
    bench.run_for(5_000)
    assert not bench.read_mail("miner-0", wire.Shard)
    assert list(bench.list_bans("a")) == [bench.name_site("b")]
    assert bench.get_gateway("a").downloads.store.disk_bytes == 0


def test_what_a_role_takes_on_its_replicas_word_never_crosses():
    local = {wire.View, wire.Template, wire.Candidate, wire.Contender, wire.Follow, wire.Refusal, wire.Submit}
    assert local.isdisjoint(CROSSINGS)
    bench, refusal = Bench(), wire.Refusal(SESSION, "no")
    bench.send("miner-1", ["miner-0"], refusal)
    bench.run_for(1_000)
    assert not bench.list_bans("a")
    bench.send_content("b", "a", frames.Push((bench.find_node("miner-0"),), bench.pack("miner-1", refusal)))
    assert not bench.read_mail("miner-0")
    assert list(bench.list_bans("a")) == [bench.name_site("b")]


def test_every_message_of_a_task_may_cross():
    kinds = {kind for kind in wire.Message.__args__ if issubclass(kind, wire.InSession)}
    assert kinds <= set(CROSSINGS)


def test_a_site_cannot_speak_for_anothers_node_and_a_forged_packet_gets_it_banned():
    bench = Bench()
    to = (bench.find_node("miner-0"),)
    bench.send_content("b", "a", frames.Push(to, bench.pack("client-2", wire.Ping(SESSION))))
    assert not bench.read_mail("miner-0") and not bench.list_bans("a")
    bench.send_content("b", "a", frames.Push(to, bench.pack("miner-1", wire.Ping(SESSION))[:-1] + b"x"))
    assert not bench.read_mail("miner-0")
    assert bench.list_bans("a") == {bench.name_site("b"): "bad signature"}
