"""Supervisors who lie about slots or about keys."""

from msgspec.structs import replace

from actors.core import wire
from actors.roles.supervisor.agreement import SlotAgreement
from actors.roles.supervisor.dkg_participant import DkgParticipant
from actors.roles.supervisor.proposals import Ballots
from actors.roles.supervisor.recorder import Recorder
from actors.roles.supervisor.role import Supervisor
from actors.roles.supervisor.session import SupervisorSession
from chain.crypto.dkg import Deal
from chain.ledger.types.task_record import DkgRound, TaskRecord
from chain.ledger.types.transactions import DkgComplaint
from chain.task.history.events import SlotVote
from chain.task.history.recording import SlotDraft, compose_slot


class _TwoFacedAgreement(SlotAgreement):
    """As leader, proposes two versions of a slot to different supervisors, and votes for both."""

    def propose(self, draft: SlotDraft, ballots: Ballots = ()) -> None:
        if self.history.assignment.is_standing or len(draft.body.messages) < 2:
            super().propose(draft, ballots)
            return
        first, *rest = (node for node in self.committee.members if node != self.context.node)
        self._show(rest, compose_slot(self.history, self.committees, draft.body.messages[:-1], ()), ballots)
        self._show([first], draft, ballots)

    def _show(self, to: list[bytes], draft: SlotDraft, ballots: Ballots) -> None:
        vote = self.context.sign(SlotVote(self.session, self.slot, self.view, "prepare", draft.header.hash))
        self.votes[self.view, "prepare"][self.context.node] = vote
        self.context.send(to, wire.Votes(self.session, self.slot, (vote,)))
        self.context.send(
            to, wire.Proposal(self.session, self.slot, self.view, draft.body, tuple(ballots), ())
        )


class _TwoFacedRecorder(Recorder):
    """A recorder that agrees on slots through `_TwoFacedAgreement`."""

    agreement_class = _TwoFacedAgreement


class _LyingSession(SupervisorSession):
    """A supervisor's session that records through `_TwoFacedRecorder`."""

    recorder_class = _TwoFacedRecorder


class LyingLeader(Supervisor):
    """When it leads, one supervisor gets the true slot, and the others one with a message left out."""

    session_class = _LyingSession


class _BadDealing(DkgParticipant):
    """Puts one false share into its deal, and answers no complaint."""

    def make_deal(self, dkg_round: DkgRound) -> Deal:
        deal, keys = super().make_deal(dkg_round), self.context.keys
        rank, victim = next(pair for pair in enumerate(dkg_round.members) if pair[1] != keys.node)
        shares = list(deal.encrypted_shares)
        shares[rank] = keys.encrypt_for(victim, dkg_round.ceremony, (1).to_bytes(32, "big"))
        return replace(deal, encrypted_shares=tuple(shares))

    def answer_complaints(self, task: TaskRecord, dkg_round: DkgRound) -> None:
        """An answer would hand its victim the true share."""


class _BadDealerSession(SupervisorSession):
    """A supervisor's session that deals through `_BadDealing`."""

    dkg_participant_class = _BadDealing


class BadDealer(Supervisor):
    """Encrypts a false share for one member, and ignores the complaint."""

    session_class = _BadDealerSession


class _Accusing(DkgParticipant):
    """Complains of every other dealer, and goes on with the DKG only once all have answered."""

    def follow(self, task: TaskRecord) -> None:
        dkg_round, node = task.dkg_round, self.context.node
        if dkg_round and node in dkg_round.members and node in dict(dkg_round.deals):
            cleared = {it.dealer for it in dkg_round.complaints if it.recipient == node and it.answer}
            accused = [member for member in dkg_round.members if member != node and member not in cleared]
            for dealer in accused:
                self.link.post(DkgComplaint(task.id, dkg_round.ceremony, dealer))
            if accused:
                return
        super().follow(task)


class _AccuserSession(SupervisorSession):
    """A supervisor's session that takes part in the DKG through `_Accusing`."""

    dkg_participant_class = _Accusing


class FalseAccuser(Supervisor):
    """Complains about every honest dealer, and holds the DKG up until all have answered."""

    session_class = _AccuserSession
