"""How time moves a task from phase to phase. This runs at the end of every block."""

from msgspec.structs import replace

from chain.crypto.threshold import compute_threshold
from chain.errors import Reason, require
from chain.ledger.rules.tasks.draws import (
    cancel_draw,
    count_rounds,
    find_winners,
    penalise_no_shows,
    seat_winners,
)
from chain.ledger.rules.tasks.evaluation import advance_evaluation, open_evaluation
from chain.ledger.rules.tasks.key_generation import disqualify, open_dkg_round
from chain.ledger.rules.tasks.payouts import compute_payouts, settle
from chain.ledger.rules.tasks.registration import close_task
from chain.ledger.rules.verifications import draw_verifiers
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import OPEN_TASKS
from chain.ledger.types.task_record import Application, Draw, DrawSeed, TaskRecord
from chain.ledger.types.transactions import Transaction
from chain.task.spec.assignment import Assignment
from chain.task.spec.time_limits import scale_time_limits


def advance_tasks(ledger: Ledger) -> None:
    for task in OPEN_TASKS.values(ledger.state):
        if not task.is_standing:
            ledger.save_task(_advance(ledger, task))


def _advance(ledger: Ledger, task: TaskRecord) -> TaskRecord:
    clock_ms, tip = ledger.head.clock_ms, ledger.head.tip
    if task.draw and task.draw.seed:
        task = _advance_draw(ledger, task, task.draw, task.draw.seed)
    elif task.dkg_round and clock_ms >= task.dkg_round.deadline_ms:
        task = _redraw_supervisors(disqualify(ledger, task, task.dkg_round))
    elif task.evaluation:
        task = advance_evaluation(ledger, task, task.evaluation)
    if task.phase == "training" and _has_stalled(ledger, task):
        task = settle(ledger, task, "stalled")
    # A draw that opened in this block takes the block's hash as its seed, which no transaction in it knew.
    if task.draw and task.draw.seed is None:
        seed = DrawSeed(tip.hash, tip.height, tip.time_ms)
        task = replace(task, draw=replace(task.draw, seed=seed, opened_ms=clock_ms))
    return task


def _has_stalled(ledger: Ledger, task: TaskRecord) -> bool:
    waited_ms = ledger.head.clock_ms - task.progress_ms
    if task.is_paused:
        return waited_ms >= ledger.params.pause_timeout_ms
    # The task's own limit is never the shorter, and finding it may take a check of its graph.
    is_late = waited_ms >= ledger.params.stall_timeout_ms
    return is_late and waited_ms >= scale_time_limits(ledger.params, task.definition).stall_timeout_ms


def _redraw_supervisors(task: TaskRecord) -> TaskRecord:
    vacant = task.supervisors - len(task.list_seated("supervisor"))
    return replace(task, draw=Draw(wanted=(("supervisor", vacant),)))


def _advance_draw(ledger: Ledger, task: TaskRecord, draw: Draw, seed: DrawSeed) -> TaskRecord:
    least = dict(draw.wanted)
    # After two rounds, make do with the fewest evaluators whose agreement still counts.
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
    """Begin whatever a draw has just filled the seats for."""
    # A malformed task gets its workers too, since they are the ones who share its fee.
    if task.definition is None:
        return settle(ledger, task, "malformed")
    if task.phase == "evaluating":
        return open_evaluation(ledger, task, [winner.ticket.owner for winner in winners])
    # A new miner simply joins in. New supervisors need a new threshold key.
    if task.phase == "training" and winners[0].ticket.role == "miner":
        return task
    if task.assignment is None:
        seed, workers = winners[0].seed, [seat.node for seat in task.seats]
        # Workers are barred, or one could audit itself.
        seats = draw_verifiers(ledger, seed.hash, seed.height, ledger.params.verifiers, barred=workers)
        auditors = tuple(sorted(seat.node for seat in seats))
        assignment = Assignment(
            task.id, task.definition, seed.hash, tuple(task.list_seated("miner")), auditors
        )
        task = replace(task, phase="keying", assignment=assignment)
    return open_dkg_round(ledger, task)


def process_charge(ledger: Ledger, transaction: Transaction, task_id: bytes) -> int:
    """Returns the fee and stakes that this releases."""
    task = ledger.load_task(task_id, "settling")
    payouts = compute_payouts(ledger.params, task)
    require(transaction.body.outputs == payouts, Reason.WRONG_PAYOUTS)
    close_task(ledger, task, payouts)
    return task.locked_atoms
