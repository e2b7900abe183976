"""Roles that crash or are misled, and come back."""

from collections import defaultdict

from msgspec.structs import replace

from actors import wire
from actors.miner.session import MinerSession
from actors.simulator.cheaters.overrides import CheatingMiner
from actors.simulator.setting import BRISK
from actors.simulator.wiretap import find_packet, read_as
from chain.crypto.hashes import hash_of
from chain.task.messages import ItRes, Span
from tests.actors.simulator.runs import end_training, finish, list_offences, start


def watch_signatures(world):
    """For each question that a node answered with its signature, all the answers that it gave."""
    answers = defaultdict(set)

    def observe(host, effect):
        network, packet = world.genesis.hash, find_packet(effect)
        if results := read_as(wire.Results, network, packet):
            for it in (message.signed for message in results.messages):
                answers[it.signer, it.body.session, it.body.run, it.body.number].add(it.id)
        if votes := read_as(wire.Votes, network, packet):
            for it in votes.votes:
                answers[it.signer, it.body.session, it.body.slot, it.body.view, it.body.step].add(it.id)

    world.observers.append(observe)
    return answers


def restart(trial, names):
    for name in names:
        trial.world.crash(name)
    for name in names:
        trial.world.start(name)


def test_each_role_in_turn_restarts_from_its_disk():
    trial = start({"iteration_ms": 100}, epochs=4)
    answers = watch_signatures(trial.world)
    trial.wait_for_epochs(1)
    for role in ("miner", "supervisor", "replica", "verifier", "client"):
        assert not trial.roll.ending
        restart(trial, [f"{role}-0"])
        trial.wait(300)
    trial.wait_until(lambda: trial.task.evaluation and trial.task.evaluation.digests, "evaluators commit")
    restart(trial, ["evaluator-0"])
    assert len(finish(trial).task.agreeing) == 3
    assert {len(signed) for signed in answers.values()} == {1}


def test_the_whole_network_restarts_in_every_phase_and_in_the_middle_of_a_vote():
    trial = start(epochs=3)
    world, answers = trial.world, watch_signatures(trial.world)

    def is_voting():
        sessions = (host.role.sessions[trial.task.terms.session] for host in world.list_hosts("supervisor"))
        return any(session.recorder.agreement.lock for session in sessions)

    for phase in ("keying", "training", "evaluating"):
        trial.wait_until(lambda phase=phase: trial.records and trial.task.phase == phase, phase)
        if phase == "training":
            trial.wait_for_epochs(1)
            assert world.run_until(is_voting, 2_000, check_every_ms=1)
        restart(trial, list(world.hosts))
    assert finish(trial).roll.epochs_done == 3
    assert {len(signed) for signed in answers.values()} == {1}


def test_standing_miners_ask_for_the_slots_that_they_were_not_told_of():
    trial = start()
    trial.world.is_blocked = lambda _, __, packet: bool(
        read_as(wire.Sealed, trial.world.genesis.hash, packet)
    )
    trial.wait_until(lambda: trial.records, "the task is on the chain")


def test_a_miner_who_keeps_coming_and_going_is_removed():
    params = replace(BRISK, max_absences=1, miner_absence_percent=100, offline_ms=2_000)
    trial = start({"params": params, "iteration_ms": 150}, epochs=20)
    node = trial.world.find_node("miner-2")
    trial.wait_for_epochs(1)
    trial.crash("miner-2")
    trial.wait_until(lambda: node not in trial.roll.list_miners(), "it is voted out")
    trial.restart("miner-2")
    trial.wait_until(lambda: node in trial.roll.list_miners(), "it is voted back in")
    trial.crash("miner-2")
    trial.wait_until(lambda: list_offences(trial), "it loses its stake")
    assert list_offences(trial) == {"miner-2": "flapping"}


class Groundless(MinerSession):
    def publish(self, message):
        body = message.signed.body
        if body.number == 3:
            span = Span((self.trainer.member + 1) % 3, 0, 1, hash_of("nothing"))
            message = ItRes(self.context.sign(replace(body, applied=(span,))), message.message_map)
        if body.number <= 3:
            super().publish(message)

    def _resend(self, trainer):
        pass


class GroundlessMiner(CheatingMiner):
    cheating_session = Groundless


def test_a_message_that_names_nothing_real_holds_up_only_its_author():
    trial = end_training(start({"cheaters": {"miner-2": GroundlessMiner}}))
    offences = {trial.world.name_node(member.node): member.offence for member in trial.roll.members}
    assert offences == {"miner-0": "", "miner-1": "", "miner-2": "absence"}
