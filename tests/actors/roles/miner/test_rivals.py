"""One beacon often makes several winners for one height."""

from collections import defaultdict

from actors.core import wire
from actors.simulator.packet_filter import find_packet, read_as
from tests.actors.simulator.runs import end_training, start


def watch_blocks(simulation):
    """The client task's announced headers by parent, and the hashes of those that went to verifiers."""
    rivals, verified, network = defaultdict(dict), set(), simulation.world.genesis.hash

    def observe(host, effect):
        if block := read_as(wire.NewBlock, network, find_packet(effect)):
            claim = block.claim.body
            if claim.work.task != simulation.world.genesis.standing.task:
                rivals[claim.header.zero_nonce.parent, claim.header.history][claim.header.hash] = claim.header
        elif evidence := read_as(wire.BlockEvidence, network, find_packet(effect)):
            verified.add(evidence.block)

    simulation.world.observers.append(observe)
    return rivals, verified


def find_best(headers):
    lowest_bits = min(header.zero_nonce.bits for header in headers.values())
    return min(block for block, header in headers.items() if header.zero_nonce.bits == lowest_bits)


def test_only_the_rival_that_the_fork_choice_would_keep_is_verified():
    simulation = start({"iteration_ms": 60}, epochs=10)
    rivals, verified = watch_blocks(simulation)
    end_training(simulation)
    contests = [headers for headers in rivals.values() if len(headers) > 1 and verified & set(headers)]
    assert contests
    for headers in contests:
        assert verified & set(headers) == {find_best(headers)}


def test_a_better_rival_that_is_never_verified_only_delays_a_block():
    simulation = start({"iteration_ms": 60}, epochs=20)
    world = simulation.world
    rivals, verified = watch_blocks(simulation)

    def list_contests():
        return [headers for headers in rivals.values() if len(headers) > 1]

    def is_evidence_of_best(source, target, packet):
        evidence = read_as(wire.BlockEvidence, world.genesis.hash, packet)
        return evidence is not None and evidence.block in map(find_best, list_contests())

    world.is_blocked = is_evidence_of_best
    simulation.wait_until(
        lambda: any(verified & set(it) - {find_best(it)} for it in list_contests()),
        "the worse one is verified",
    )
