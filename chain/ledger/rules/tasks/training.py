"""What the chain learns of a task while it trains: its progress, offences and vacant seats."""

from msgspec.structs import replace

from chain.crypto.threshold import compute_threshold
from chain.errors import Reason, require
from chain.ledger.rules.tasks.closing import settle
from chain.ledger.rules.tasks.draws import cancel_draw
from chain.ledger.rules.tasks.evaluation import open_evaluator_draw
from chain.ledger.state.ledger import Ledger
from chain.ledger.types.task_record import Draw, TaskRecord
from chain.ledger.types.transactions import MessageHistory, RecruitWorkerNode
from chain.params import Params
from chain.task.history.slots import Seal
from chain.task.history.task_state import LivenessRecord, MinerRecord, TaskState
from chain.task.spec.selection import TicketRole
from chain.task.spec.time_limits import scale_time_limits

# An inquiry may take four times as long as the training did, and then as long again with new auditors.
_PATIENCE_FACTOR = 10


def process_message_history(ledger: Ledger, poster: bytes, posted: MessageHistory) -> None:
    """Record a sealed slot (the paper's "Training"), and act on the removals and the ending that it shows.

    The ledger does not see the slot's messages. It pays by the task state, but takes no stake by it.
    """
    task, seal = ledger.load_task(posted.task, "training"), posted.seal
    require(task.history is None or seal.header.number > task.history.header.number, Reason.DUPLICATE)
    task = ledger.rules.tasks.accept_seal(ledger, task, poster, seal)
    task = replace(task, history=seal, progress_ms=ledger.head.clock_ms)
    if seal.task_state.ending and not task.is_standing:
        task = open_evaluator_draw(
            ledger, replace(cancel_draw(ledger, task), dkg_round=None, is_paused=False)
        )
    ledger.save_task(task)


def accept_seal(ledger: Ledger, task: TaskRecord, poster: bytes, seal: Seal) -> TaskRecord:
    """Any party may post one, or supervisors could keep a miner's recorded work off the chain."""
    require(task.is_party(poster), Reason.NOT_A_MEMBER)
    task_state = seal.task_state
    require(
        (task_state.work_log is None) == task.is_standing, Reason.BAD_SLOT, "it is of another kind of task"
    )
    # Subsidies are minted by this count, so a negative one would make coins of negative value.
    require(task_state.checked >= 0, Reason.BAD_SLOT, "more work is unchecked than recorded")
    if task.history and not task.is_standing:
        check_succession(task.history, seal)
    task = _time_work(ledger, task, task_state)
    seal.check(task.terms.session, task.committees)
    for node, offence in list_offenders(task_state):
        task = task.penalise(node, 0, offence)
    for auditor in task_state.work_log.auditors if task_state.work_log else ():
        task = task.penalise(auditor.node, 0, "absence") if auditor.is_dropped else task
    return task


def _time_work(ledger: Ledger, task: TaskRecord, task_state: TaskState) -> TaskRecord:
    """Seals without new work keep a task from stalling only for as long as inquiries may take.

    Otherwise a captured committee could keep the fee and every honest stake locked for ever.
    """
    contract, clock_ms = task.contract, ledger.head.clock_ms
    if contract is None:
        return task
    if task.history is None:
        return task.with_contract(first_work_ms=clock_ms, last_work_ms=clock_ms)
    if task_state.recorded > task.history.task_state.recorded:
        return task.with_contract(last_work_ms=clock_ms)
    stall_ms = scale_time_limits(ledger.params, task.definition).stall_timeout_ms
    paused_ms = task.pauses * ledger.params.pause_timeout_ms
    patience_ms = _PATIENCE_FACTOR * (stall_ms + contract.last_work_ms - contract.first_work_ms) + paused_ms
    is_timely = task_state.ending or clock_ms <= contract.last_work_ms + patience_ms
    require(is_timely, Reason.NO_PROGRESS, "the task has recorded no work for too long")
    return task


def check_succession(last: Seal, seal: Seal) -> None:
    """A committee's authority ends when another replaces it, and none can take back recorded work."""
    require(seal.header.committee >= last.task_state.committee, Reason.RETIRED_COMMITTEE)
    before, after = last.task_state.members, seal.task_state.members
    is_kept = len(before) <= len(after) and all(
        old.node == new.node and old.recorded <= new.recorded for old, new in zip(before, after, strict=False)
    )
    require(is_kept, Reason.BAD_SLOT, "it takes back recorded work")


def list_offenders(task_state: TaskState) -> list[tuple[bytes, str]]:
    """What `find_offence` says of each node, in one pass, since a captured committee can list thousands."""
    records: tuple[LivenessRecord | MinerRecord, ...] = (
        *reversed(task_state.liveness_records),
        *task_state.members,
    )
    offences = {record.node: record.offence for record in records}
    return [(node, offence) for node, offence in offences.items() if offence]


def process_data_mismatch(ledger: Ledger, supervisor: bytes, task_id: bytes) -> None:
    """Count a vote that the client's training data is false.

    The data is too large for the chain to check, so two thirds of the supervisors must say so. That is no
    proof, so it only ends the task, and pays nobody.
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
