"""Roles that crash or are misled, and come back."""

from collections import defaultdict

from msgspec.structs import replace

from actors.core import wire
from actors.roles.miner.session import MinerSession
from actors.simulator.cheaters.overrides import CustomisedMiner
from actors.simulator.packet_filter import find_packet, read_as
from actors.simulator.setting import FAST_PARAMS
from chain.crypto.hashes import hash_of
from chain.task.history.messages import ItRes, MessageSpan
from tests.actors.simulator.runs import end_training, finish, start


def watch_signatures(world):
    """For each question that a node answered with its signature, all the answers that it gave."""
    answers = defaultdict(set)

    def observe(host, effect):
        network, packet = world.genesis.hash, find_packet(effect)
        if results := read_as(wire.ItResBatch, network, packet):
            for it in (message.signed for message in results.messages):
                answers[it.signer, it.body.session, it.body.run, it.body.number].add(it.id)
        if votes := read_as(wire.Votes, network, packet):
            for it in votes.votes:
                answers[it.signer, it.body.session, it.body.slot, it.body.view, it.body.step].add(it.id)

    world.observers.append(observe)
    return answers


def restart(simulation, names):
    for name in names:
        simulation.world.crash(name)
    for name in names:
        simulation.world.start(name)


def test_each_role_in_turn_restarts_from_its_disk():
    simulation = start({"iteration_ms": 100}, epochs=4)
    answers = watch_signatures(simulation.world)
    simulation.wait_for_epochs(1)
    for role in ("miner", "supervisor", "replica", "verifier", "client"):
        assert not simulation.task_state.ending
        restart(simulation, [f"{role}-0"])
        simulation.wait(300)
    simulation.wait_until(
        lambda: simulation.task.evaluation and simulation.task.evaluation.digests, "evaluators commit"
    )
    restart(simulation, ["evaluator-0"])
    assert len(finish(simulation).task.agreeing) == 3
    assert {len(signed) for signed in answers.values()} == {1}


def test_the_whole_network_restarts_in_every_phase_and_in_the_middle_of_a_vote():
    simulation = start(epochs=3)
    world, answers = simulation.world, watch_signatures(simulation.world)

    def is_voting():
        sessions = (
            host.role.sessions[simulation.task.terms.session] for host in world.list_hosts("supervisor")
        )
        return any(session.recorder.agreement.lock for session in sessions)

    for phase in ("keying", "training", "evaluating"):
        simulation.wait_until(
            lambda phase=phase: simulation.records and simulation.task.phase == phase, phase
        )
        if phase == "training":
            simulation.wait_for_epochs(1)
            assert world.run_until(is_voting, 2_000, check_every_ms=1)
        restart(simulation, list(world.hosts))
    assert finish(simulation).task_state.epochs_done == 3
    assert {len(signed) for signed in answers.values()} == {1}


def test_standing_miners_ask_for_the_slots_that_they_were_not_told_of():
    simulation = start()
    simulation.world.is_blocked = lambda _, __, packet: bool(
        read_as(wire.SlotSealed, simulation.world.genesis.hash, packet)
    )
    simulation.wait_until(lambda: simulation.records, "the task is on the chain")


def test_a_miner_who_keeps_coming_and_going_is_removed():
    params = replace(FAST_PARAMS, max_absences=1, miner_absence_percent=100, offline_ms=2_000)
    simulation = start({"params": params, "iteration_ms": 150}, epochs=20)
    node = simulation.world.find_node("miner-2")
    simulation.wait_for_epochs(1)
    simulation.crash("miner-2")
    simulation.wait_until(lambda: node not in simulation.task_state.list_miners(), "it is voted out")
    simulation.restart("miner-2")
    simulation.wait_until(lambda: node in simulation.task_state.list_miners(), "it is voted back in")
    simulation.crash("miner-2")
    simulation.wait_until(lambda: node not in simulation.task.list_workers(), "it loses its seat")
    assert [(it.offence, it.forfeit_percent) for it in simulation.task.seats if it.node == node] == [
        ("flapping", 0)
    ]


class Groundless(MinerSession):
    def publish(self, message):
        body = message.signed.body
        if body.number == 3:
            span = MessageSpan((self.trainer.member + 1) % 3, 0, 1, hash_of("nothing"))
            message = ItRes(self.context.sign(replace(body, applied=(span,))), message.message_map)
        if body.number <= 3:
            super().publish(message)

    def _resend(self, trainer):
        pass


class GroundlessMiner(CustomisedMiner):
    cheating_session = Groundless


def test_a_message_that_names_nothing_real_holds_up_only_its_author():
    simulation = end_training(start({"cheaters": {"miner-2": GroundlessMiner}}))
    offences = {
        simulation.world.name_node(member.node): member.offence for member in simulation.task_state.members
    }
    assert offences == {"miner-0": "", "miner-1": "", "miner-2": "absence"}
