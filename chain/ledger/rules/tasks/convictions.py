"""The evidence on which the ledger takes a stake in a task. A sealed task state is none.

A stranger will sometimes hold a whole committee, and can then seal whatever it likes.
"""

from msgspec.structs import replace

from chain.crypto.threshold import compute_threshold
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.tickets import remove_ticket
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import APPROVERS, TICKETS
from chain.ledger.types.task_record import Accusation, TaskRecord
from chain.ledger.types.transactions import Accuse, ReportApproval, ReportBlock, ReportEquivocation
from chain.task.history.events import AuditReport, Finding, SlotVote
from chain.task.history.messages import Iteration, SignedIteration
from chain.task.spec.selection import TicketRole


def has_stake(task: TaskRecord, node: bytes, *roles: TicketRole) -> bool:
    """Whether the node has a seat whose stake is not taken yet, even one from which it was dismissed."""
    return any(seat.node == node and seat.role in roles and seat.forfeit_percent < 100 for seat in task.seats)


def list_accusations(task: TaskRecord) -> tuple[Accusation, ...]:
    return task.contract.accusations if task.contract else ()


def may_accuse(task: TaskRecord, auditor: bytes, miner: bytes) -> bool:
    """The history must have convicted the miner too, so it takes both the auditors and the supervisors."""
    is_convict = task.history is not None and task.history.task_state.find_offence(miner) == "false_iteration"
    has_accused = any(it.miner == miner and auditor in it.auditors for it in list_accusations(task))
    is_asked = has_stake(task, auditor, "verifier") and has_stake(task, miner, "miner")
    return is_convict and is_asked and not has_accused


def process_accusation(ledger: Ledger, auditor: bytes, posted: Accuse) -> None:
    task, message = ledger.load_task(posted.task), posted.message
    require(may_accuse(task, auditor, message.signer), Reason.NOT_ASKED)
    require(message.body.session == task.terms.session, Reason.WRONG_SESSION)
    message.check(ledger.network)
    body, known = message.body, list_accusations(task)
    fresh = Accusation(message.signer, body.run, body.number, message.id, posted.is_only_validation, ())
    before = next((it for it in known if replace(it, auditors=()) == fresh), fresh)
    auditors = (*before.auditors, auditor)
    is_upheld = len(auditors) >= _count_needed_accusers(task)
    accusation = replace(before, auditors=auditors, is_upheld=is_upheld)
    task = task.with_contract(accusations=(*(it for it in known if it != before), accusation))
    ledger.save_task(_convict(ledger, task, accusation) if is_upheld else task)


def _count_needed_accusers(task: TaskRecord) -> int:
    """Two thirds of the first panel, and never one auditor alone.

    Dropped auditors still count, or a committee could drop honest ones until its own were the most.
    """
    ever_seated = sum(seat.role == "verifier" for seat in task.seats)
    return max(compute_threshold(len(task.terms.auditors)), ever_seated // 2 + 1, 2)


def _convict(ledger: Ledger, task: TaskRecord, accusation: Accusation) -> TaskRecord:
    """If the iteration won a block, its verifiers vouched for a replay that cannot have succeeded."""
    task = task.penalise(accusation.miner, 100, "false_iteration")
    approvers = APPROVERS.get(ledger.state, task.id + accusation.message) or ()
    for verifier in () if accusation.is_only_validation else approvers:
        if has_stake(task, verifier, "verifier"):
            task = task.penalise(verifier, 100, "false_approval")
        elif ticket := next((it for it in TICKETS.values(ledger.state) if it.owner == verifier), None):
            remove_ticket(ledger, ticket)
            ledger.change_supply(-ticket.stake_atoms)
    return task


def is_false_approval(task: TaskRecord, approval: AuditReport | Finding, message: SignedIteration) -> bool:
    """Whether a passed spot check, or a finding that all up to `message` is true, covers a convicted one."""
    convicted = [it for it in list_accusations(task) if it.is_upheld and it.miner == message.signer]
    if isinstance(approval, AuditReport):
        is_passed = approval.precursor is not None and approval.message == message.id
        return is_passed and any(it.message == message.id and not it.is_only_validation for it in convicted)
    is_passed = approval.first_false is None and approval.tip == message.id
    return is_passed and any(
        it.run == message.body.run and it.number <= message.body.number for it in convicted
    )


def process_report_approval(ledger: Ledger, report: ReportApproval) -> None:
    task, approval = ledger.load_task(report.task), report.approval
    require(has_stake(task, approval.signer, "verifier"), Reason.NOT_A_MEMBER)
    require(approval.body.session == report.message.body.session == task.terms.session, Reason.WRONG_SESSION)
    require(is_false_approval(task, approval.body, report.message), Reason.NO_CONFLICT)
    approval.check(ledger.network)
    ledger.save_task(task.penalise(approval.signer, 100, "false_approval"))


def _name_question(body: Iteration | SlotVote) -> tuple[object, ...]:
    """What an honest node signs only one answer to."""
    if isinstance(body, Iteration):
        return body.session, body.run, body.number
    return body.session, body.slot, body.view, body.step


def process_report_equivocation(ledger: Ledger, report: ReportEquivocation) -> None:
    task, first, second = ledger.load_task(report.task), report.first, report.second
    require(has_stake(task, first.signer, "miner", "supervisor"), Reason.NOT_A_MEMBER)
    require(first.body.session == task.terms.session, Reason.WRONG_SESSION)
    is_same_question = first.signer == second.signer and _name_question(first.body) == _name_question(
        second.body
    )
    require(is_same_question and first.id != second.id, Reason.NO_CONFLICT)
    first.check(ledger.network)
    second.check(ledger.network)
    ledger.save_task(task.penalise(first.signer, 100, "equivocation"))


# These hold on every fork, so no honest miner can be made to look guilty of them.
_PROOFS_OF_SPAM = (
    Reason.INSUFFICIENT_WORK,
    Reason.NONCE_PAST_LIMIT,
    Reason.CHANGED_ZERO_NONCE_BLOCK,
    Reason.NOT_IN_HISTORY,
    Reason.BROKEN_SEQUENCE,
)


def process_report_block(ledger: Ledger, report: ReportBlock) -> None:
    """Take the stake of a miner who signed for a block with false work (the paper's "Blockchain spam")."""
    claim, miner = report.claim.body, report.claim.signer
    task = ledger.load_task(claim.work.task, "training", "evaluating")
    require(has_stake(task, miner, "miner"), Reason.NOT_A_MEMBER)
    report.claim.check(ledger.network)
    try:
        ledger.rules.check_work_proof(ledger.network, ledger.params, task, claim.header, claim.work)
    except Invalid as error:
        require(error.reason in _PROOFS_OF_SPAM, Reason.NO_CONFLICT)
        ledger.save_task(task.penalise(miner, 100, "invalid_block"))
    else:
        raise Invalid(Reason.NO_CONFLICT, "the block's work is in order")
