"""The notaries in a running task."""

from dataclasses import replace as replace_fields

from msgspec.structs import replace

from actors.core import wire
from actors.roles.supervisor.notary import NOTARISED, Notary
from actors.roles.supervisor.role import Supervisor
from actors.simulator.disk import MemoryStore
from actors.simulator.packet_filter import read_as
from actors.simulator.setting import FAST_PARAMS
from chain.codec import ZERO_HASH
from chain.crypto import bls
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.task.history.history import History
from tests.actors.simulator.runs import end_training, finish, start
from tests.chain.task.scribe import find_reason, forge


def test_a_notary_signs_one_committed_version_of_a_slot_even_across_a_crash(monkeypatch):
    requests, answer = [], Notary.answer
    monkeypatch.setattr(Notary, "answer", lambda *it: requests.append(it[-1]) or answer(*it))
    simulation = start()
    world, name = simulation.world, "supervisor-0"
    assert world.run_until(lambda: NOTARISED.values(world.hosts[name].disk), 30_000, 1)
    (signed,) = NOTARISED.values(world.hosts[name].disk)
    request = next(it for it in requests if it.outline.header.hash == signed.hash)
    peers = [world.hosts[it].keys for it in ("supervisor-1", "supervisor-2")]
    header = replace(request.outline.header, body_hash=ZERO_HASH)
    vote = replace(request.commits[0].body, hash=header.hash)
    commits = tuple(sign(keys, world.genesis.hash, vote) for keys in peers)
    rival = replace(request, outline=replace(request.outline, header=header), commits=commits)

    running = world.get_role(name, Supervisor)
    restarted = Supervisor(running.context.setup)
    restarted.link.view = running.link.view
    assert find_reason(restarted.notary.answer, peers[0].node, rival) is Reason.DUPLICATE
    assert restarted.notary.answer(peers[0].node, request).hash == request.outline.header.hash

    forgetful = Supervisor(replace_fields(running.context.setup, store=MemoryStore()))
    forgetful.link.view = running.link.view
    for votes, reason in (
        ((commits[0], commits[0]), Reason.TOO_FEW_VOTES),
        ((commits[0], forge(commits[1])), Reason.BAD_SIGNATURE),
        (request.commits, Reason.NOT_A_MEMBER),
        (commits, None),
    ):
        assert find_reason(forgetful.notary.answer, peers[0].node, replace(rival, commits=votes)) is reason

    finish(simulation)
    assert NOTARISED.values(world.hosts[name].disk) == []


class FalseNotary(Supervisor):
    """Answers before the others can, with a share that is none."""

    def act(self):
        super().act()
        for session in self.sessions.values():
            agreement = session.recorder and not session.task.is_standing and session.recorder.agreement
            for slot_hash in agreement.drafts if agreement else ():
                share = wire.Countersignature(session.id, agreement.slot, slot_hash, bls.sign(1, slot_hash))
                if self.context.throttle(slot_hash, 1_000):
                    self.context.send(agreement.committee.members, share)


def test_one_false_notary_and_lost_countersignatures_only_delay_a_slot():
    simulation = start({"cheaters": {"supervisor-0": FalseNotary}})
    world, seen = simulation.world, set()

    def is_first_true_share(source, target, packet):
        share = read_as(wire.Countersignature, world.genesis.hash, packet)
        key = share and source.name != "supervisor-0" and (source.name, target.name, share.slot)
        is_first = bool(key) and key not in seen
        seen.add(key)
        return is_first or bool(share and not key and share.signature != bls.sign(1, share.hash))

    world.is_blocked = is_first_true_share
    assert end_training(simulation).task_state.ending == "trained"


def test_supervisors_hold_back_what_the_notaries_would_refuse_until_the_auditors_answer(monkeypatch):
    waits, is_waiting = [], History.is_waiting_for_auditors
    monkeypatch.setattr(
        History, "is_waiting_for_auditors", lambda it: waits.append(is_waiting(it)) or waits[-1]
    )
    simulation = start({"params": replace(FAST_PARAMS, audit_timeout_ms=400), "iteration_ms": 130}, epochs=4)
    world = simulation.world
    world.is_blocked = lambda source, target, packet: (
        not any(waits)
        and source.name.startswith("verifier")
        and read_as(wire.Events, world.genesis.hash, packet)
    )
    task_state = end_training(simulation).task_state
    assert any(waits)
    assert (task_state.ending, task_state.checked, task_state.deposed) == ("trained", task_state.recorded, ())
