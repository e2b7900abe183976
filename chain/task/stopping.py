"""Epochs, stop rules and folds. They are decided in the history, so all miners agree on them."""

from collections.abc import Sequence
from statistics import median_low

from msgspec.structs import replace

from chain.task.assignment import Assignment
from chain.task.definition import TaskDefinition
from chain.task.roll import Roll, Roster, RunSummary, compute_horizon, make_first_roll
from chain.task.schedule import Schedule
from chain.work.metrics import higher_is_better


def finish_epoch(
    definition: TaskDefinition, roll: Roll, schedule: Schedule, reports: Sequence[float]
) -> Roll:
    """The median of the miners' reports counts, so that one liar among three cannot steer the task."""
    done, stop = roll.epochs_done + 1, definition.stop
    score = median_low(reports) if reports else None
    sign = 1 if higher_is_better(definition.metrics[0]) else -1
    is_watching = schedule.validates and (stop.patience is not None or stop.target is not None)
    best = roll.best
    if (
        not is_watching
        or best.validation is None
        or (score is not None and sign * (score - best.validation) > 0)
    ):
        best = RunSummary(done, score)
    horizon = compute_horizon(stop, done, best.epochs) if is_watching else roll.horizon
    if score is not None and stop.target is not None and sign * (score - stop.target) >= 0:
        horizon = roll.horizon
    return replace(roll, epochs_done=done, validation=score, best=best, horizon=max(horizon, roll.horizon))


def finish_run(assignment: Assignment, roll: Roll, schedule: Schedule, next_slot: int) -> Roll:
    if assignment.is_standing:
        return replace(
            make_first_roll(assignment), run=roll.run + 1, run_first_slot=next_slot, deposed=roll.deposed
        )
    finished = (*roll.finished_runs, roll.best)
    if schedule.is_last_run:
        return replace(roll, finished_runs=finished, ending="trained")
    horizon = compute_horizon(assignment.definition.stop, epochs_done=0, best_epochs=0)
    if not Schedule(assignment, roll.run + 1).validates:
        # The run on all folds has nothing to validate on, so it trains as long as the folds did on average.
        horizon = -(-sum(run.epochs for run in finished) // len(finished))
    return replace(
        roll,
        members=tuple(replace(m, proven=0, kept=None if m.kept is None else 0) for m in roll.members),
        rosters=(Roster(roll.rosters[-1].members),),
        horizon=horizon,
        run=roll.run + 1,
        run_first_slot=next_slot,
        epochs_done=0,
        best=RunSummary(0, None),
        finished_runs=finished,
    )
