"""Sealing slots when supervisors fail or lie."""

import pytest

from actors.core import wire
from actors.roles.supervisor.recorder import Recorder
from actors.roles.supervisor.role import Supervisor
from actors.roles.supervisor.session import SupervisorSession
from actors.simulator.packet_filter import read_as
from chain.crypto import bls
from chain.crypto.hashes import hash_of
from chain.task.history.events import Suspicion
from tests.actors.simulator.runs import end_training, start


def list_agreements(simulation):
    sessions = (host.role.sessions for host in simulation.world.list_hosts("supervisor") if host.role)
    return [it[simulation.task.terms.session].recorder.agreement for it in sessions]


def test_a_new_leader_keeps_a_locked_slot_and_no_share_goes_out_before_the_commit():
    simulation = start({"supervisors": 4}, epochs=4)
    world, network, shares = simulation.world, simulation.world.genesis.hash, []
    simulation.wait_for_epochs(1)
    assert world.run_until(lambda: not any(it.is_under_way for it in list_agreements(simulation)), 1_000, 1)
    session, number = simulation.task.terms.session, list_agreements(simulation)[0].slot

    def is_first_commit(source, target, packet):
        if (share := read_as(wire.SignatureShare, network, packet)) and (share.session, share.slot) == (
            session,
            number,
        ):
            shares.append(share)
        votes = read_as(wire.Votes, network, packet)
        bodies = [vote.body for vote in votes.votes] if votes and votes.session == session else []
        return any((body.slot, body.view, body.step) == (number, 0, "commit") for body in bodies)

    world.is_blocked = is_first_commit
    simulation.wait_until(lambda: all(it.lock for it in list_agreements(simulation)), "all are locked")
    agreement = list_agreements(simulation)[0]
    locked = agreement.lock.votes[0].body.hash
    simulation.crash(world.name_node(agreement.leader))
    simulation.wait(1_000)
    assert not shares
    simulation.wait_until(lambda: len(simulation.slots) > number, "the slot is sealed")
    assert simulation.slots[number].header.hash == locked


class HollowBallots(Recorder):
    """It is always first to vote, and leaves out a message that the others on its ballot rest on."""

    def _cast_ballot(self, agreement):
        if len(self.inbox.ready) > 1 and self.context.throttle("hollow", 50):
            ballot = wire.Ballot(self.session, agreement.slot, self.inbox.make_ballot()[1:])
            self.context.send(
                [agreement.leader], wire.CastBallot(self.session, agreement.slot, self.context.sign(ballot))
            )


class FalseShares(Recorder):
    def act(self):
        if self.agreement:
            self.agreement.sealer.make_beacon = lambda *_: None
            for slot_hash in self.agreement.drafts:
                share = wire.SignatureShare(
                    self.session, self.agreement.slot, slot_hash, bls.sign(1, slot_hash)
                )
                self.agreement.sealer.own.add(self.context.node, share)
                if self.context.throttle(slot_hash, 1_000):
                    self.context.send(self.committee.members, share)
        super().act()


class EventFlood(Recorder):
    def act(self):
        if turn := self.context.throttle("flood", 1_000):
            junk = (Suspicion(self.session, hash_of("junk", turn, it), "krum") for it in range(1_024))
            self.context.send(
                self.committee.members, wire.Events(self.session, tuple(map(self.context.sign, junk)))
            )
        super().act()


@pytest.mark.parametrize("recorder", [HollowBallots, FalseShares, EventFlood])
def test_one_saboteur_among_four_cannot_stop_the_history(recorder):
    class Session(SupervisorSession):
        recorder_class = recorder

    class Saboteur(Supervisor):
        session_class = Session

    simulation = end_training(start({"supervisors": 4, "cheaters": {"supervisor-3": Saboteur}}))
    assert simulation.task_state.ending == "trained"
    assert set(simulation.task_state.deposed) <= {simulation.world.find_node("supervisor-3")}
    assert not any(slot.task_state.inquiries for slot in simulation.slots)
