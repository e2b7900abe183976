"""The roles hand the standing task on from term to term."""

from msgspec.structs import replace

from actors.simulator.setting import FAST_PARAMS
from chain.ledger.rules.tasks.standing import find_lead, list_terms
from tests.actors.simulator.runs import finish, start


def test_a_drawn_term_mines_and_notarises_after_the_first_terms_members_are_gone():
    params = replace(FAST_PARAMS, checkpoint_blocks=7, checkpoint_depth_blocks=2)
    simulation = finish(start({"params": params, "extra_nodes": {"supervisor": 3, "miner": 2}}, epochs=1))
    world, first = simulation.world, simulation.world.genesis.standing

    def read_lead():
        return find_lead(list_terms(simulation.event_log.find_best_replica()[0].disk))

    simulation.wait_until(lambda: read_lead().id != first.task, "a drawn term has its key")
    for name in ("miner-0", "miner-1", "supervisor-0", "supervisor-1"):
        simulation.crash(name)
    simulation.submit("client-0")
    later = finish(simulation).list_results()[-1]
    assert later.outcome == "evaluated"
    assert world.genesis.is_standing(later.contract.notaries) and later.contract.notaries != first.task
