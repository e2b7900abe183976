"""A supervisor's side of the DKG."""

from actors.core.context import Context
from actors.roles.participant.link import ChainLink
from chain.crypto import dkg
from chain.crypto.dkg import Deal, KeyShare
from chain.crypto.hashes import as_number
from chain.errors import Invalid
from chain.ledger.types.task_record import DkgRound, TaskRecord
from chain.ledger.types.transactions import DkgAnswer, DkgComplaint, DkgDeal, DkgSuccessful


class DkgParticipant:
    """A supervisor's side of the distributed key generation: it deals, complains and answers complaints.

    Deals are on the chain and polynomials come from the node's seed, so nothing needs storing.
    """

    def __init__(self, context: Context, link: ChainLink) -> None:
        self.context, self.link = context, link
        self._shares: dict[bytes, KeyShare] = {}

    def find_share(self, dkg_round: DkgRound) -> KeyShare | None:
        """This node's share of a round's group key, or None until it has a good share from every dealer."""
        if dkg_round.ceremony not in self._shares:
            shares = [self.open_share(dkg_round, dealer, deal) for dealer, deal in dkg_round.deals]
            opened = [share for share in shares if share is not None]
            if len(opened) == len(dkg_round.members):
                self._shares[dkg_round.ceremony] = dkg.join_shares(
                    opened, [deal for _, deal in dkg_round.deals]
                )
        return self._shares.get(dkg_round.ceremony)

    def open_share(self, dkg_round: DkgRound, dealer: bytes, deal: Deal) -> int | None:
        """This node's share from one dealer, or None if it is false. An answer to a complaint replaces it."""
        for complaint in dkg_round.complaints:
            if (complaint.dealer, complaint.recipient) == (dealer, self.context.node) and complaint.answer:
                return as_number(complaint.answer)
        try:
            return dkg.open_share(self.context.keys, dkg_round.members, dealer, deal)
        except Invalid:
            return None

    def make_deal(self, dkg_round: DkgRound) -> Deal:
        return dkg.make_deal(self.context.keys, dkg_round.ceremony, dkg_round.members)

    def follow(self, task: TaskRecord) -> None:
        """Post whatever the task's open DKG round still needs from this node."""
        dkg_round, node = task.dkg_round, self.context.node
        if dkg_round is None or node not in dkg_round.members:
            return
        if node not in dict(dkg_round.deals):
            self.link.post(DkgDeal(task.id, self.make_deal(dkg_round)))
        self.answer_complaints(task, dkg_round)
        if node in dkg_round.successful:
            return
        if share := self.find_share(dkg_round):
            self.link.post(DkgSuccessful(task.id, dkg_round.ceremony, share.group_key))
            return
        accused = [complaint.dealer for complaint in dkg_round.complaints if complaint.recipient == node]
        for dealer, deal in dkg_round.deals:
            if dealer not in accused and self.open_share(dkg_round, dealer, deal) is None:
                self.link.post(DkgComplaint(task.id, dkg_round.ceremony, dealer))

    def answer_complaints(self, task: TaskRecord, dkg_round: DkgRound) -> None:
        for complaint in dkg_round.complaints:
            if complaint.dealer == self.context.node and complaint.answer is None:
                share = dkg.disclose_share(
                    self.context.keys, dkg_round.ceremony, dkg_round.members, complaint.recipient
                )
                self.link.post(
                    DkgAnswer(task.id, dkg_round.ceremony, complaint.recipient, share.to_bytes(32, "big"))
                )
