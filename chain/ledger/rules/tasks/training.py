"""What the chain learns of a task while it trains: its progress, offences and vacant seats."""

from msgspec.structs import replace

from chain.crypto.threshold import compute_threshold
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.tasks.draws import cancel_draw
from chain.ledger.rules.tasks.evaluation import open_evaluator_draw
from chain.ledger.rules.tasks.payouts import settle
from chain.ledger.state.ledger import Ledger
from chain.ledger.types.task_record import Draw, TaskRecord
from chain.ledger.types.transactions import MessageHistory, RecruitWorkerNode, ReportBlock
from chain.params import Params
from chain.task.spec.selection import TicketRole


def process_message_history(ledger: Ledger, supervisor: bytes, posted: MessageHistory) -> None:
    """Record a sealed slot (the paper's "Training"), and act on the offences and the ending that it shows.

    The ledger does not see the slot's messages. It trusts the task state because the committee has sealed it.
    """
    task, seal = ledger.load_task(posted.task, "training"), posted.seal
    require(any(supervisor in committee.members for committee in task.committees), Reason.NOT_A_MEMBER)
    require(task.history is None or seal.header.number > task.history.header.number, Reason.DUPLICATE)
    seal.check(task.terms.session, task.committees)
    task = replace(task, history=seal, progress_ms=ledger.head.clock_ms)
    for node in (
        *seal.task_state.indices,
        *(liveness_record.node for liveness_record in seal.task_state.liveness_records),
    ):
        if offence := seal.task_state.find_offence(node):
            task = task.penalise(node, 100, offence)
    if seal.task_state.ending and not task.is_standing:
        task = open_evaluator_draw(
            ledger, replace(cancel_draw(ledger, task), dkg_round=None, is_paused=False)
        )
    ledger.save_task(task)


def process_data_mismatch(ledger: Ledger, supervisor: bytes, task_id: bytes) -> None:
    """Count a vote that the client's training data is false.

    The data is too large for the chain to check, so two thirds of the supervisors must say so.
    """
    task = ledger.load_task(task_id, "keying", "training")
    require(task.history is None, Reason.WRONG_PHASE, "training has begun")
    require(supervisor in task.list_seated("supervisor"), Reason.NOT_A_MEMBER)
    require(supervisor not in task.data_mismatches, Reason.DUPLICATE)
    task = replace(task, data_mismatches=(*task.data_mismatches, supervisor))
    if len(task.data_mismatches) >= compute_threshold(task.supervisors):
        task = settle(ledger, task, "data_mismatch")
    ledger.save_task(task)


def count_vacancies(params: Params, task: TaskRecord, role: TicketRole) -> int:
    """How many seats a recruitment may fill (the paper's "Offline supervisors" and "Offline miners").

    Every supervisor is replaced. Miners are replaced only up to `recruit_below_percent` of their first
    number.
    """
    seated = len(task.list_seated(role))
    if role == "supervisor":
        return task.supervisors - seated
    wanted = len(task.terms.miners)
    return -(-params.recruit_below_percent * wanted // 100) - seated if role == "miner" else 0


def process_recruit(ledger: Ledger, supervisor: bytes, posted: RecruitWorkerNode) -> None:
    task = ledger.load_task(posted.task, "training")
    require(supervisor in task.list_seated("supervisor"), Reason.NOT_A_MEMBER)
    require(
        task.draw is None and task.dkg_round is None and posted.recruitments == task.recruitments,
        Reason.DUPLICATE,
    )
    vacancies = count_vacancies(ledger.params, task, posted.role)
    require(vacancies > 0, Reason.NOT_ASKED, "no seat is vacant")
    ledger.save_task(
        replace(task, draw=Draw(((posted.role, vacancies),)), recruitments=task.recruitments + 1)
    )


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
    require(miner in task.list_seated("miner"), Reason.NOT_A_MEMBER)
    report.claim.check(ledger.network)
    try:
        ledger.rules.check_work_proof(ledger.network, ledger.params, task, claim.header, claim.work)
    except Invalid as error:
        require(error.reason in _PROOFS_OF_SPAM, Reason.NO_CONFLICT)
        ledger.save_task(task.penalise(miner, 100, "invalid_block"))
    else:
        raise Invalid(Reason.NO_CONFLICT, "the block's work is in order")
