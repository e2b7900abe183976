"""A standing supervisor's duty to every client's task: countersigning one slot for each number."""

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.link import ChainLink
from actors.roles.supervisor.dkg_participant import DkgParticipant
from chain.codec import Record
from chain.crypto import dkg
from chain.crypto.countersigning import countersign
from chain.crypto.threshold import compute_threshold
from chain.errors import Invalid, Reason, require
from chain.ledger.types.task_record import DkgRound, TaskRecord
from chain.storage import Table
from chain.task.history.events import SlotVote
from chain.task.history.notarising import LedgerFacts, check_outline
from chain.task.spec.assignment import Committee


class NotarisedSlot(Record, frozen=True):
    """The latest slot of a session that this notary has signed."""

    task: bytes
    number: int
    hash: bytes


# By session. The store is written before anything is sent, so a crash cannot make a notary sign twice.
NOTARISED = Table(b"N", NotarisedSlot)


class Notary:
    """Countersigns the slots that a task's committee has settled on, if they follow the last one.

    Whoever holds a committee's key could otherwise seal a slot in many versions, and choose its beacon.
    """

    def __init__(self, context: Context, link: ChainLink) -> None:
        self._context, self._link = context, link
        self._dkg_participant = DkgParticipant(context, link)
        self._latest = dict(NOTARISED.items(context.store))

    def list_tasks(self) -> list[bytes]:
        return [latest.task for latest in self._latest.values()]

    def find_notaries(self, task: TaskRecord) -> DkgRound | None:
        """The DKG of those who countersign a client's task. The standing task has none."""
        view = self._link.view
        term = view.find_task(task.contract.notaries) if view and task.contract else None
        return term.ceremonies[0] if term and term.ceremonies else None

    def follow(self, view: wire.View) -> None:
        """Forget a task only once it is seen closed. One that is missing may show a replica that lags."""
        closed = {task.id for task in view.tasks if task.phase == "closed"}
        for session in [session for session, latest in self._latest.items() if latest.task in closed]:
            del self._latest[session]
            NOTARISED.delete(self._context.store, session)

    def answer(self, sender: bytes, request: wire.WantCountersignature) -> wire.Countersignature:
        """Send this notary's share to the whole committee, and return it."""
        context, header = self._context, request.outline.header
        task = self._link.view.find_task(request.task) if self._link.view else None
        if task is None or task.phase != "training" or task.is_standing:
            raise Invalid(Reason.WRONG_PHASE)
        require(header.committee < len(task.committees), Reason.NOT_ASKED, "there is no such committee")
        committee = task.committees[header.committee]
        require(sender in committee.members, Reason.NOT_A_MEMBER)
        notaries = self.find_notaries(task)
        is_notary = notaries is not None and context.node in notaries.members
        key = self._dkg_participant.find_share(notaries) if notaries and is_notary else None
        if key is None:
            raise Invalid(Reason.NOT_ASKED, "this node is no notary")
        self._admit(task, committee, request)
        own_key = dkg.compute_group_key([deal for _, deal in task.ceremonies[header.committee].deals])
        signature = countersign(key.secret, own_key, header.hash)
        share = wire.Countersignature(header.session, header.number, header.hash, signature)
        context.send(committee.members, share)
        return share

    def _admit(self, task: TaskRecord, committee: Committee, request: wire.WantCountersignature) -> None:
        context, header, session = self._context, request.outline.header, task.terms.session
        slot, latest = NotarisedSlot(task.id, header.number, header.hash), self._latest.get(session)
        if slot == latest:
            return
        require(latest is None or latest.number < slot.number, Reason.DUPLICATE)
        check_commit(context.network, committee, request)
        miners, auditors = (
            {it.node for it in task.seats if it.role == role} for role in ("miner", "verifier")
        )
        facts = LedgerFacts(context.network, context.params, task.terms, task.committees, miners, auditors)
        check_outline(facts, request.outline)
        self._latest[session] = slot
        NOTARISED.put(context.store, session, slot)


def check_commit(network: bytes, committee: Committee, request: wire.WantCountersignature) -> None:
    """Without two thirds' votes, one member could use up a slot's only countersignature, and end the task."""
    header, votes = request.outline.header, request.commits
    expected = SlotVote(header.session, header.number, votes[0].body.view, "commit", header.hash)
    for vote in votes:
        require(vote.body == expected and vote.signer in committee.members, Reason.NOT_A_MEMBER)
        vote.check(network)
    voters = {vote.signer for vote in votes}
    require(len(voters) >= compute_threshold(len(committee.members)), Reason.TOO_FEW_VOTES)
