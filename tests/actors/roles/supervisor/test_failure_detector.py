from msgspec.structs import replace

from actors.core import wire
from actors.simulator.packet_filter import find_packet, read_as
from actors.simulator.setting import FAST_PARAMS
from tests.actors.simulator.runs import end_training, start


def test_a_node_that_others_can_reach_is_not_reported():
    params = replace(FAST_PARAMS, offline_ms=1_000)
    simulation = start({"supervisors": 4, "params": params, "iteration_ms": 200}, epochs=3)
    world, seen = simulation.world, set()

    def observe(host, effect):
        kinds = (wire.PingRequest, wire.PingReport, wire.CheckNode)
        seen.update(kind for kind in kinds if read_as(kind, world.genesis.hash, find_packet(effect)))

    world.observers.append(observe)
    world.is_blocked = lambda source, target, _: (
        {source.name, target.name} == {"supervisor-0", "supervisor-3"}
    )
    end_training(simulation)
    assert seen == {wire.PingRequest, wire.PingReport}
    assert not simulation.task_state.liveness_records
