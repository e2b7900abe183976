"""The supervisors' DKG on the chain: deals, complaints, answers and DKG_SUCCESSFUL."""

from msgspec.structs import replace

from chain.crypto import dkg
from chain.crypto.hashes import as_number, hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.ledger import Ledger
from chain.ledger.task_record import Complaint, Keying, TaskRecord
from chain.ledger.transactions import DkgAnswer, DkgComplaint, DkgDeal, DkgSuccessful
from chain.task.assignment import Committee


def open_keying(ledger: Ledger, task: TaskRecord) -> TaskRecord:
    members = tuple(task.list_seated("supervisor"))
    ceremony = hash_of("ceremony", task.terms.session, members, len(task.ceremonies), task.failed_ceremonies)
    return replace(task, keying=Keying(ceremony, members, _compute_deadline(ledger)))


def _compute_deadline(ledger: Ledger) -> int:
    return ledger.head.clock_ms + ledger.params.step_timeout_ms


def _load(ledger: Ledger, task_id: bytes, ceremony: bytes, member: bytes) -> tuple[TaskRecord, Keying]:
    task = ledger.load_task(task_id)
    if task.keying is None or task.keying.ceremony != ceremony:
        raise Invalid(Reason.WRONG_PHASE, "no such DKG is running")
    require(member in task.keying.members, Reason.NOT_A_MEMBER)
    return task, task.keying


def _save(ledger: Ledger, task: TaskRecord, keying: Keying) -> None:
    """Every step gives the others their full time to react to it."""
    ledger.save_task(replace(task, keying=replace(keying, deadline_ms=_compute_deadline(ledger))))


def process_deal(ledger: Ledger, dealer: bytes, posted: DkgDeal) -> None:
    task, keying = _load(ledger, posted.task, posted.deal.session, dealer)
    require(dealer not in dict(keying.deals), Reason.DUPLICATE)
    dkg.check_deal(posted.deal, len(keying.members))
    _save(ledger, task, replace(keying, deals=(*keying.deals, (dealer, posted.deal))))


def process_complaint(ledger: Ledger, member: bytes, posted: DkgComplaint) -> None:
    task, keying = _load(ledger, posted.task, posted.ceremony, member)
    require(posted.dealer in dict(keying.deals) and member not in keying.successful, Reason.WRONG_PHASE)
    is_new = all((c.dealer, c.recipient) != (posted.dealer, member) for c in keying.complaints)
    require(is_new, Reason.DUPLICATE)
    _save(ledger, task, replace(keying, complaints=(*keying.complaints, Complaint(posted.dealer, member))))


def process_answer(ledger: Ledger, dealer: bytes, posted: DkgAnswer) -> None:
    task, keying = _load(ledger, posted.task, posted.ceremony, dealer)
    asked = Complaint(dealer, posted.recipient)
    require(asked in keying.complaints, Reason.NOT_ASKED)
    dkg.check_share(
        dict(keying.deals)[dealer], keying.members.index(posted.recipient), as_number(posted.share)
    )
    complaints = tuple(replace(c, answer=posted.share) if c == asked else c for c in keying.complaints)
    _save(ledger, task, replace(keying, complaints=complaints))


def process_successful(ledger: Ledger, member: bytes, posted: DkgSuccessful) -> None:
    task, keying = _load(ledger, posted.task, posted.ceremony, member)
    require(len(keying.deals) == len(keying.members), Reason.WRONG_PHASE, "deals are missing")
    require(member not in keying.successful, Reason.DUPLICATE)
    require(posted.group_key == dkg.compute_group_key([deal for _, deal in keying.deals]), Reason.BAD_KEY)
    keying = replace(keying, successful=(*keying.successful, member))
    if len(keying.successful) < len(keying.members):
        _save(ledger, task, keying)
        return
    committees = (*task.committees, Committee(keying.members, posted.group_key))
    task = replace(task, keying=None, ceremonies=(*task.ceremonies, keying), committees=committees)
    ledger.save_task(replace(task, phase="training", progress_ms=ledger.head.clock_ms))


def disqualify(ledger: Ledger, task: TaskRecord, keying: Keying) -> TaskRecord:
    """At the deadline, blame those whom the others were waiting for."""
    silent = [member for member in keying.members if member not in dict(keying.deals)]
    false_dealers = [complaint.dealer for complaint in keying.complaints if complaint.answer is None]
    if not silent and not false_dealers:
        silent = [member for member in keying.members if member not in keying.successful]
    for member in silent:
        task = task.penalise(member, ledger.params.no_show_percent, "no_show")
    for dealer in false_dealers:
        task = task.penalise(dealer, 100, "bad_dkg_share")
    return replace(task, keying=None, failed_ceremonies=task.failed_ceremonies + 1)
