"""The supervisors' distributed key generation (the paper's "Key exchange and generation").

Each supervisor posts a deal, with an encrypted share for every member. A member whose share is false
complains, and the dealer must answer by publishing the true one. Once all have posted DKG_SUCCESSFUL, they
are the task's committee. Every step is on the chain, so every replica can tell who failed. The mathematics is
in `chain.crypto.dkg`.
"""

from msgspec.structs import replace

from chain.crypto import dkg
from chain.crypto.countersigning import join_keys
from chain.crypto.hashes import as_number, hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.state.ledger import Ledger
from chain.ledger.types.task_record import Complaint, DkgRound, TaskRecord
from chain.ledger.types.transactions import DkgAnswer, DkgComplaint, DkgDeal, DkgSuccessful
from chain.task.spec.assignment import Committee


def open_dkg_round(ledger: Ledger, task: TaskRecord, members: tuple[bytes, ...]) -> TaskRecord:
    ceremony = hash_of("ceremony", task.terms.session, members, len(task.ceremonies), task.failed_ceremonies)
    return replace(task, dkg_round=DkgRound(ceremony, members, _compute_deadline(ledger)))


def _compute_deadline(ledger: Ledger) -> int:
    return ledger.head.clock_ms + ledger.params.step_timeout_ms


def _load(ledger: Ledger, task_id: bytes, ceremony: bytes, member: bytes) -> tuple[TaskRecord, DkgRound]:
    task = ledger.load_task(task_id)
    if task.dkg_round is None or task.dkg_round.ceremony != ceremony:
        raise Invalid(Reason.WRONG_PHASE, "no such DKG is running")
    require(member in task.dkg_round.members, Reason.NOT_A_MEMBER)
    return task, task.dkg_round


def _save(ledger: Ledger, task: TaskRecord, dkg_round: DkgRound) -> None:
    """Record a step and restart the deadline, so that a last-moment step leaves the others time to react."""
    ledger.save_task(replace(task, dkg_round=replace(dkg_round, deadline_ms=_compute_deadline(ledger))))


def process_deal(ledger: Ledger, dealer: bytes, posted: DkgDeal) -> None:
    task, dkg_round = _load(ledger, posted.task, posted.deal.ceremony, dealer)
    require(dealer not in dict(dkg_round.deals), Reason.DUPLICATE)
    dkg.check_deal(posted.deal, len(dkg_round.members))
    _save(ledger, task, replace(dkg_round, deals=(*dkg_round.deals, (dealer, posted.deal))))


def process_complaint(ledger: Ledger, member: bytes, posted: DkgComplaint) -> None:
    task, dkg_round = _load(ledger, posted.task, posted.ceremony, member)
    require(posted.dealer in dict(dkg_round.deals) and member not in dkg_round.successful, Reason.WRONG_PHASE)
    is_new = all((c.dealer, c.recipient) != (posted.dealer, member) for c in dkg_round.complaints)
    require(is_new, Reason.DUPLICATE)
    _save(
        ledger, task, replace(dkg_round, complaints=(*dkg_round.complaints, Complaint(posted.dealer, member)))
    )


def process_answer(ledger: Ledger, dealer: bytes, posted: DkgAnswer) -> None:
    task, dkg_round = _load(ledger, posted.task, posted.ceremony, dealer)
    asked = Complaint(dealer, posted.recipient)
    require(asked in dkg_round.complaints, Reason.NOT_ASKED)
    dkg.check_share(
        dict(dkg_round.deals)[dealer], dkg_round.members.index(posted.recipient), as_number(posted.share)
    )
    complaints = tuple(replace(c, answer=posted.share) if c == asked else c for c in dkg_round.complaints)
    _save(ledger, task, replace(dkg_round, complaints=complaints))


def process_successful(ledger: Ledger, member: bytes, posted: DkgSuccessful) -> None:
    task, dkg_round = _load(ledger, posted.task, posted.ceremony, member)
    require(len(dkg_round.deals) == len(dkg_round.members), Reason.WRONG_PHASE, "deals are missing")
    require(member not in dkg_round.successful, Reason.DUPLICATE)
    require(posted.group_key == dkg.compute_group_key([deal for _, deal in dkg_round.deals]), Reason.BAD_KEY)
    dkg_round = replace(dkg_round, successful=(*dkg_round.successful, member))
    if len(dkg_round.successful) < len(dkg_round.members):
        _save(ledger, task, dkg_round)
        return
    task = ledger.rules.tasks.add_committee(ledger, task, Committee(dkg_round.members, posted.group_key))
    task = replace(task, dkg_round=None, ceremonies=(*task.ceremonies, dkg_round))
    ledger.save_task(replace(task, phase="training", progress_ms=ledger.head.clock_ms))


def add_committee(ledger: Ledger, task: TaskRecord, committee: Committee) -> TaskRecord:
    """A client's task seals with its notaries, or whoever held its key could try many versions of a slot."""
    if task.contract:
        notaries = ledger.load_task(task.contract.notaries).committees[0]
        committee = replace(committee, group_key=join_keys(committee.group_key, notaries.group_key))
    return replace(task, committees=(*task.committees, committee))


def list_defaulters(dkg_round: DkgRound) -> tuple[list[bytes], list[bytes]]:
    """Whom the others are waiting for: silent members, and dealers who leave a complaint unanswered."""
    silent = [member for member in dkg_round.members if member not in dict(dkg_round.deals)]
    false_dealers = [complaint.dealer for complaint in dkg_round.complaints if complaint.answer is None]
    if not silent and not false_dealers:
        silent = [member for member in dkg_round.members if member not in dkg_round.successful]
    return silent, false_dealers


def disqualify(ledger: Ledger, task: TaskRecord, dkg_round: DkgRound) -> TaskRecord:
    """At the deadline, fine the defaulters."""
    silent, false_dealers = list_defaulters(dkg_round)
    for member in silent:
        task = task.penalise(member, ledger.params.no_show_percent, "no_show")
    for dealer in false_dealers:
        task = task.penalise(dealer, 100, "bad_dkg_share")
    return replace(task, dkg_round=None, failed_ceremonies=task.failed_ceremonies + 1)
