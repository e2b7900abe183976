"""Supervisors who lie about slots or about keys."""

from msgspec.structs import replace

from actors import wire
from actors.supervisor.agreement import Agreement
from actors.supervisor.keying import Keyholder
from actors.supervisor.proposals import Ballots
from actors.supervisor.recorder import Recorder
from actors.supervisor.role import Supervisor
from actors.supervisor.session import SupervisorSession
from chain.crypto.dkg import Deal
from chain.ledger.task_record import Keying, TaskRecord
from chain.ledger.transactions import DkgComplaint
from chain.task.events import Vote
from chain.task.recording import Draft, compose_slot


class _TwoFacedAgreement(Agreement):
    def propose(self, draft: Draft, ballots: Ballots = ()) -> None:
        if self.history.assignment.is_standing or len(draft.body.messages) < 2:
            super().propose(draft, ballots)
            return
        first, *rest = (node for node in self.committee.members if node != self.context.node)
        self._show(rest, compose_slot(self.history, self.committees, draft.body.messages[:-1], ()), ballots)
        self._show([first], draft, ballots)

    def _show(self, to: list[bytes], draft: Draft, ballots: Ballots) -> None:
        vote = self.context.sign(Vote(self.session, self.slot, self.view, "prepare", draft.header.hash))
        self.votes[self.view, "prepare"][self.context.node] = vote
        self.context.send(to, wire.Votes(self.session, self.slot, (vote,)))
        self.context.send(
            to, wire.Proposal(self.session, self.slot, self.view, draft.body, tuple(ballots), ())
        )


class _TwoFacedRecorder(Recorder):
    agreement_class = _TwoFacedAgreement


class _LyingSession(SupervisorSession):
    recorder_class = _TwoFacedRecorder


class LyingLeader(Supervisor):
    """When it leads, one supervisor gets the true slot, and the others one with a message left out."""

    session_class = _LyingSession


class _BadDealing(Keyholder):
    def make_deal(self, keying: Keying) -> Deal:
        deal, keys = super().make_deal(keying), self.context.keys
        rank, victim = next(pair for pair in enumerate(keying.members) if pair[1] != keys.node)
        sealed = list(deal.sealed_shares)
        sealed[rank] = keys.seal(victim, keying.ceremony, (1).to_bytes(32, "big"))
        return replace(deal, sealed_shares=tuple(sealed))

    def answer_complaints(self, task: TaskRecord, keying: Keying) -> None:
        """An answer would hand its victim the true share."""


class _BadDealerSession(SupervisorSession):
    keyholder_class = _BadDealing


class BadDealer(Supervisor):
    """Seals a false share to one member, and ignores the complaint."""

    session_class = _BadDealerSession


class _Accusing(Keyholder):
    def follow(self, task: TaskRecord) -> None:
        keying, node = task.keying, self.context.node
        if keying and node in keying.members and node in dict(keying.deals):
            cleared = {it.dealer for it in keying.complaints if it.recipient == node and it.answer}
            accused = [member for member in keying.members if member != node and member not in cleared]
            for dealer in accused:
                self.link.post(DkgComplaint(task.id, keying.ceremony, dealer))
            if accused:
                return
        super().follow(task)


class _AccuserSession(SupervisorSession):
    keyholder_class = _Accusing


class FalseAccuser(Supervisor):
    """Complains about every honest dealer, and holds the DKG up until all have answered."""

    session_class = _AccuserSession
