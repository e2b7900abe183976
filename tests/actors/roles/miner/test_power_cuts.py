"""A power cut takes every write that was not synced. Nobody may then contradict what it has sent."""

from actors.core.context import StepResult
from actors.roles.miner.log import MessageLog
from actors.roles.participant.role import SESSION_PREFIX
from tests.actors.roles.miner.test_recovery import restart, watch_signatures
from tests.actors.simulator.runs import finish, list_offences, start


def cut_power(simulation, names):
    """Do it once `miner-0` has signed what it has not sent. Returns how many iterations it forgets."""
    world, session = simulation.world, simulation.task.terms.session
    host = world.hosts["miner-0"]

    def is_holding_back():
        running = host.role.sessions.get(session)
        return running and running._to_peers._messages and host.disk._synced

    assert world.run_until(is_holding_back, 5_000, check_every_ms=1)
    signed = host.role.sessions[session].trainer.count
    restart(simulation, names)
    log = MessageLog(host.role.context, SESSION_PREFIX + session + b"RM")
    return signed - len(log.chains[host.keys.node])


def test_a_miner_forgets_only_what_it_never_sent():
    simulation = start(epochs=2, batch_size=16)
    answers = watch_signatures(simulation.world)
    simulation.wait_until(lambda: simulation.records and simulation.task.phase == "training", "it trains")
    for names in (["miner-0"], list(simulation.world.hosts), ["miner-0", "miner-1"]):
        simulation.world.run_for(30)
        assert cut_power(simulation, names) > 0
    assert list_offences(finish(simulation)) == {}
    assert {len(signed) for signed in answers.values()} == {1}


def test_a_miner_that_sent_without_syncing_would_contradict_itself(monkeypatch):
    simulation = start(epochs=2, batch_size=16)
    answers = watch_signatures(simulation.world)
    simulation.wait_until(lambda: simulation.records and simulation.task.phase == "training", "it trains")
    monkeypatch.setattr(StepResult, "must_sync", False)
    assert simulation.world.run_until(
        lambda: any(
            key[:2] == (simulation.world.find_node("miner-0"), simulation.task.terms.session)
            for key in answers
        ),
        5_000,
    )
    restart(simulation, ["miner-0"])
    simulation.wait_until(lambda: any(len(signed) > 1 for signed in answers.values()), "it signs twice")
