"""How time moves a task from phase to phase. This runs at the end of every block."""

from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.ledger.rules.tasks.auditors import replace_auditors
from chain.ledger.rules.tasks.closing import pay_out, settle
from chain.ledger.rules.tasks.draws import (
    cancel_draw,
    count_rounds,
    drop_lapsed,
    find_winners,
    penalise_no_shows,
    seat_winners,
)
from chain.ledger.rules.tasks.evaluation import (
    advance_evaluation,
    count_fewest_evaluators,
    end_evaluation,
    open_evaluation,
)
from chain.ledger.rules.tasks.key_generation import disqualify, open_dkg_round
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import OPEN_TASKS
from chain.ledger.types.block import Block
from chain.ledger.types.task_record import Application, Draw, DrawSeed, TaskRecord
from chain.task.spec.time_limits import scale_time_limits


def advance_tasks(ledger: Ledger, block: Block) -> None:
    for task in OPEN_TASKS.values(ledger.state):
        if not task.is_standing:
            ledger.rules.tasks.finish_block(ledger, _advance(ledger, task, block))


def finish_block(ledger: Ledger, task: TaskRecord) -> None:
    """Close a task that nobody will charge, since each open one costs every replica time at every block."""
    is_overdue = ledger.head.clock_ms >= task.progress_ms + ledger.params.step_timeout_ms
    if task.phase == "settling" and (task.conclusion is None or is_overdue):
        pay_out(ledger, task, hash_of("payout", task.id, ledger.head.tip.hash))
    else:
        ledger.save_task(replace_auditors(ledger, task) if task.phase == "training" else task)


def _advance(ledger: Ledger, task: TaskRecord, block: Block) -> TaskRecord:
    clock_ms = ledger.head.clock_ms
    if task.draw and task.draw.seed:
        task = _advance_draw(ledger, task, task.draw, task.draw.seed)
    elif task.dkg_round and clock_ms >= task.dkg_round.deadline_ms:
        task = _redraw_supervisors(disqualify(ledger, task, task.dkg_round))
    elif task.evaluation:
        task = advance_evaluation(ledger, task, task.evaluation)
    if task.phase == "training" and _has_stalled(ledger, task):
        task = settle(ledger, task, "stalled")
    # A new draw takes its seed from the block, so no transaction in that block knew it.
    if task.draw and task.draw.seed is None:
        seed = ledger.rules.tasks.choose_seed(ledger, task, block)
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
    draw = drop_lapsed(ledger, task, draw)
    task, least = replace(task, draw=draw), dict(draw.wanted)
    # After two rounds, make do with fewer evaluators.
    if task.phase == "evaluating" and count_rounds(ledger.params, draw, ledger.head.clock_ms) >= 2:
        least = {"evaluator": count_fewest_evaluators(ledger.params, task)}
    if winners := find_winners(ledger, task, draw, least):
        return _start_seats(ledger, seat_winners(ledger, task, winners), winners)
    if ledger.head.clock_ms < draw.opened_ms + ledger.params.draw_expiry_ms:
        return task
    penalise_no_shows(ledger, task, draw, seed)
    if task.phase == "training":
        return cancel_draw(ledger, task)
    return end_evaluation(ledger, task) if task.phase == "evaluating" else settle(ledger, task, "expired")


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
        task = replace(ledger.rules.tasks.assign(ledger, task, winners[0].seed), phase="keying")
    return open_dkg_round(ledger, task, tuple(task.list_seated("supervisor")))
