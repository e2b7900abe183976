"""Real frames and parcels, damaged at random. A gateway may refuse them, but may never raise or stop."""

from random import Random

import pytest

from actors.core import wire
from actors.core.links import SendFrame
from actors.roles.gateway import frames
from chain.codec import encode
from tests.actors.roles.gateway.bench import SESSION, Bench
from tests.actors.roles.gateway.test_links import is_heard

EDGES = (0, 1, 0x7F, 0x80, 0x90, 0x9F, 0xC0, 0xC4, 0xC6, 0xCF, 0xD3, 0xDC, 0xDD, 0xDF, 0xFF)


def damage(random, data):
    data = bytearray(data)
    for _ in range(random.randint(1, 3)):
        place = random.randrange(min(len(data), random.choice((8, 200, len(data)))) or 1)
        edit = random.choice((b"", bytes([random.choice(EDGES)]), random.randbytes(random.randint(1, 9))))
        data[place : place + random.choice((0, 1, 1, 1, 40, len(data)))] = edit
    return bytes(data)


@pytest.mark.parametrize("rounds", [600, pytest.param(60_000, marks=pytest.mark.slow)])
def test_no_damage_to_a_frame_a_parcel_or_a_signed_message_makes_a_node_raise(rounds, monkeypatch):
    bench, random, seen, contents = Bench(), Random(rounds), {}, {}
    source, target = bench.get_gateway("a"), bench.name_site("hub")
    cipher = source.router._find_cipher(target)

    def keep(line, other, data):
        frame = frames.unpack_frame(data)
        seen[type(frame)] = data
        if isinstance(frame, frames.Parcel) and {frame.source, frame.target} == {target, source.context.node}:
            opened = cipher.decrypt(frame.sealed, [frame.source])
            contents[opened[1], opened[140:141]] = opened

    bench.internet.taps.append(keep)
    bench.crash("gateway-2")
    bench.start("gateway-2")
    bench.ask_for_data("client-2", "miner-0")
    bench.send("miner-0", ["client-2"], wire.Shard(SESSION, bytes(200_000)))
    bench.run_for(12_000)
    bench.internet.taps.clear()
    assert len(seen) >= 8 and {tag for tag, _ in contents} == {1, 2, 3, 4, 5}

    # Bans would end the test at its first frame, so both ends forgive and keep the connection.
    hub, refusals = bench.get_gateway("hub"), []
    monkeypatch.setattr(hub.links, "ban", lambda site, reason, duration_ms=0: refusals.append(reason))
    monkeypatch.setattr(source.links, "ban", lambda site, reason, duration_ms=0: None)
    keys, network = bench.hosts["replica-1"].keys, bench.genesis.hash
    head = bench.hosts["replica-1"].role.chain.head
    gossip = (
        wire.Tip(head),
        wire.Inventory((SESSION,)),
        wire.WantItems((SESSION,)),
        wire.WantBlocks((network,)),
    )
    for _ in range(rounds):
        layer = random.randrange(3)
        if layer == 0:
            data = damage(
                random, random.choice([it for kind, it in seen.items() if kind is not frames.Goodbye])
            )
        else:
            opened = damage(random, random.choice(list(contents.values())))
            if layer == 2:
                envelope = encode((keys.node, None))[:-1] + damage(random, encode(random.choice(gossip)))
                signature = wire.sign_id(keys, network, wire.hash_bulk(envelope))
                opened = encode(frames.Push((target,), bytes([wire.WIRE_VERSION]) + signature + envelope))
            sealed = cipher.encrypt(opened or b"-", [source.context.node])
            data = frames.pack_frame(frames.Parcel(source.context.node, target, sealed))
        if connection := source.links.find(target, "control"):
            bench.internet.perform(bench.lines["a"], SendFrame(connection.number, data))
        bench.run_for(30)
    assert len(refusals) > rounds // 3
    assert is_heard(bench, "miner-0", "client-2")
