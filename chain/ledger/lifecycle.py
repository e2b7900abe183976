"""How time moves a task from phase to phase. This runs at the end of every block."""

from msgspec.structs import replace

from chain.crypto.threshold import compute_threshold
from chain.errors import Reason, require
from chain.ledger.draws import cancel_draw, count_rounds, find_winners, penalise_no_shows, seat_winners
from chain.ledger.evaluation import advance_evaluation, open_evaluation
from chain.ledger.keying import disqualify, open_keying
from chain.ledger.ledger import Ledger
from chain.ledger.payouts import compute_payouts, settle
from chain.ledger.registration import close_task
from chain.ledger.reviews import draw_verifiers
from chain.ledger.state import OPEN_TASKS
from chain.ledger.task_record import Application, Draw, Seed, TaskRecord
from chain.ledger.transactions import Transaction
from chain.task.assignment import Assignment


def advance_tasks(ledger: Ledger) -> None:
    for task in OPEN_TASKS.values(ledger.state):
        if not task.is_standing:
            ledger.save_task(_advance(ledger, task))


def _advance(ledger: Ledger, task: TaskRecord) -> TaskRecord:
    clock_ms, tip = ledger.head.clock_ms, ledger.head.tip
    if task.draw and task.draw.seed:
        task = _advance_draw(ledger, task, task.draw, task.draw.seed)
    elif task.keying and clock_ms >= task.keying.deadline_ms:
        task = _redraw_supervisors(disqualify(ledger, task, task.keying))
    elif task.evaluation:
        task = advance_evaluation(ledger, task, task.evaluation)
    patience_ms = ledger.params.pause_timeout_ms if task.is_paused else ledger.params.stall_timeout_ms
    if task.phase == "training" and clock_ms >= task.progress_ms + patience_ms:
        task = settle(ledger, task, "stalled")
    if task.draw and task.draw.seed is None:
        seed = Seed(tip.hash, tip.height, tip.time_ms)
        task = replace(task, draw=replace(task.draw, seed=seed, opened_ms=clock_ms))
    return task


def _redraw_supervisors(task: TaskRecord) -> TaskRecord:
    vacant = task.supervisors - len(task.list_seated("supervisor"))
    return replace(task, draw=Draw(wanted=(("supervisor", vacant),)))


def _advance_draw(ledger: Ledger, task: TaskRecord, draw: Draw, seed: Seed) -> TaskRecord:
    least = dict(draw.wanted)
    if task.phase == "evaluating" and count_rounds(ledger.params, draw, ledger.head.clock_ms) >= 2:
        least = {"evaluator": compute_threshold(ledger.params.evaluators)}
    if winners := find_winners(ledger, task, draw, least):
        return _start_seats(ledger, seat_winners(ledger, task, winners), winners)
    if ledger.head.clock_ms < draw.opened_ms + ledger.params.draw_expiry_ms:
        return task
    penalise_no_shows(ledger, task, draw, seed)
    if task.phase == "training":
        return cancel_draw(ledger, task)
    return settle(ledger, task, "unevaluated" if task.phase == "evaluating" else "expired")


def _start_seats(ledger: Ledger, task: TaskRecord, winners: list[Application]) -> TaskRecord:
    if task.definition is None:
        return settle(ledger, task, "malformed")
    if task.phase == "evaluating":
        return open_evaluation(ledger, task, [winner.ticket.owner for winner in winners])
    if task.phase == "training" and winners[0].ticket.role == "miner":
        return task
    if task.assignment is None:
        seed, workers = winners[0].seed, [seat.node for seat in task.seats]
        jurors = draw_verifiers(ledger, seed.hash, seed.height, ledger.params.verifiers, barred=workers)
        auditors = tuple(sorted(juror.node for juror in jurors))
        assignment = Assignment(
            task.id, task.definition, seed.hash, tuple(task.list_seated("miner")), auditors
        )
        task = replace(task, phase="keying", assignment=assignment)
    return open_keying(ledger, task)


def process_charge(ledger: Ledger, transaction: Transaction, task_id: bytes) -> int:
    """Returns the fee and stakes that this releases."""
    task = ledger.load_task(task_id, "settling")
    payouts = compute_payouts(ledger.params, task)
    require(transaction.body.outputs == payouts, Reason.WRONG_PAYOUTS)
    close_task(ledger, task, payouts)
    return task.locked_atoms
