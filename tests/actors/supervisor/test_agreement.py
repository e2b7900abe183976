"""Sealing slots when supervisors fail or lie."""

import pytest

from actors import wire
from actors.simulator.wiretap import read_as
from actors.supervisor.recorder import Recorder
from actors.supervisor.role import Supervisor
from actors.supervisor.session import SupervisorSession
from chain.crypto import bls
from chain.crypto.hashes import hash_of
from chain.task.events import Suspicion
from tests.actors.simulator.runs import end_training, start


def list_agreements(trial):
    sessions = (host.role.sessions for host in trial.world.list_hosts("supervisor") if host.role)
    return [it[trial.task.terms.session].recorder.agreement for it in sessions]


def test_a_new_leader_keeps_a_locked_slot_and_no_share_goes_out_before_the_commit():
    trial = start({"supervisors": 4}, epochs=4)
    world, network, shares = trial.world, trial.world.genesis.hash, []
    trial.wait_for_epochs(1)
    assert world.run_until(lambda: not any(it.is_under_way for it in list_agreements(trial)), 1_000, 1)
    session, number = trial.task.terms.session, list_agreements(trial)[0].slot

    def is_first_commit(source, target, packet):
        if (share := read_as(wire.Share, network, packet)) and (share.session, share.slot) == (
            session,
            number,
        ):
            shares.append(share)
        votes = read_as(wire.Votes, network, packet)
        bodies = [vote.body for vote in votes.votes] if votes and votes.session == session else []
        return any((body.slot, body.view, body.step) == (number, 0, "commit") for body in bodies)

    world.is_blocked = is_first_commit
    trial.wait_until(lambda: all(it.lock for it in list_agreements(trial)), "all are locked")
    agreement = list_agreements(trial)[0]
    locked = agreement.lock.votes[0].body.hash
    trial.crash(world.name_node(agreement.leader))
    trial.wait(1_000)
    assert not shares
    trial.wait_until(lambda: len(trial.slots) > number, "the slot is sealed")
    assert trial.slots[number].header.hash == locked


class HollowBallots(Recorder):
    """It is always first to vote, and leaves out a message that the others on its ballot rest on."""

    def _cast_ballot(self, agreement):
        if len(self.inbox.ready) > 1 and self.context.attempt("hollow", 50):
            ballot = wire.Ballot(self.session, agreement.slot, self.inbox.make_ballot()[1:])
            self.context.send(
                [agreement.leader], wire.CastBallot(self.session, agreement.slot, self.context.sign(ballot))
            )


class FalseShares(Recorder):
    def act(self):
        if self.agreement:
            for slot_hash in self.agreement.drafts:
                share = wire.Share(self.session, self.agreement.slot, slot_hash, bls.sign(1, slot_hash))
                self.agreement._shares[self.committee.members.index(self.context.node)] = share
                if self.context.attempt(slot_hash, 1_000):
                    self.context.send(self.committee.members, share)
        super().act()


class EventFlood(Recorder):
    def act(self):
        if turn := self.context.attempt("flood", 1_000):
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

    trial = end_training(start({"supervisors": 4, "cheaters": {"supervisor-3": Saboteur}}))
    assert trial.roll.ending == "trained"
    assert set(trial.roll.deposed) <= {trial.world.find_node("supervisor-3")}
    assert not any(slot.roll.inquiries for slot in trial.slots)
