"""A supervisor's side of the DKG."""

from actors.context import Context
from actors.participant.link import ChainLink
from chain.crypto import dkg
from chain.crypto.dkg import Deal, KeyShare
from chain.crypto.hashes import as_number
from chain.errors import Invalid
from chain.ledger.task_record import Keying, TaskRecord
from chain.ledger.transactions import DkgAnswer, DkgComplaint, DkgDeal, DkgSuccessful


class Keyholder:
    """Deals are on the chain and polynomials come from the node's seed, so nothing needs storing."""

    def __init__(self, context: Context, link: ChainLink) -> None:
        self.context, self.link = context, link
        self._shares: dict[bytes, KeyShare] = {}

    def find_share(self, keying: Keying) -> KeyShare | None:
        if keying.ceremony not in self._shares:
            shares = [self.open_share(keying, dealer, deal) for dealer, deal in keying.deals]
            opened = [share for share in shares if share is not None]
            if len(opened) == len(keying.members):
                self._shares[keying.ceremony] = dkg.join_shares(opened, [deal for _, deal in keying.deals])
        return self._shares.get(keying.ceremony)

    def open_share(self, keying: Keying, dealer: bytes, deal: Deal) -> int | None:
        for complaint in keying.complaints:
            if (complaint.dealer, complaint.recipient) == (dealer, self.context.node) and complaint.answer:
                return as_number(complaint.answer)
        try:
            return dkg.open_share(self.context.keys, keying.members, dealer, deal)
        except Invalid:
            return None

    def make_deal(self, keying: Keying) -> Deal:
        return dkg.make_deal(self.context.keys, keying.ceremony, keying.members)

    def follow(self, task: TaskRecord) -> None:
        keying, node = task.keying, self.context.node
        if keying is None or node not in keying.members:
            return
        if node not in dict(keying.deals):
            self.link.post(DkgDeal(task.id, self.make_deal(keying)))
        self.answer_complaints(task, keying)
        if node in keying.successful:
            return
        if share := self.find_share(keying):
            self.link.post(DkgSuccessful(task.id, keying.ceremony, share.group_key))
            return
        accused = [complaint.dealer for complaint in keying.complaints if complaint.recipient == node]
        for dealer, deal in keying.deals:
            if dealer not in accused and self.open_share(keying, dealer, deal) is None:
                self.link.post(DkgComplaint(task.id, keying.ceremony, dealer))

    def answer_complaints(self, task: TaskRecord, keying: Keying) -> None:
        for complaint in keying.complaints:
            if complaint.dealer == self.context.node and complaint.answer is None:
                share = dkg.disclose_share(
                    self.context.keys, keying.ceremony, keying.members, complaint.recipient
                )
                self.link.post(
                    DkgAnswer(task.id, keying.ceremony, complaint.recipient, share.to_bytes(32, "big"))
                )
