"""Epochs, stop rules and folds. They are decided in the history, so all miners agree on them."""

import math
from collections.abc import Sequence
from statistics import median_low

from msgspec.structs import replace

from chain.task.history.task_state import (
    Roster,
    RunSummary,
    TaskState,
    compute_horizon,
    make_initial_task_state,
)
from chain.task.spec.assignment import Assignment
from chain.task.spec.definition import PPM, TaskDefinition
from chain.task.spec.schedule import BatchSchedule
from chain.work import higher_is_better

# An earlier epoch that is ahead by more than this, and by more than one row, always beats the last.
_LARGEST_NOISE = 0.01


def _is_watching(definition: TaskDefinition, schedule: BatchSchedule) -> bool:
    return schedule.validates and (definition.stop.patience is not None or definition.stop.target is not None)


def count_delivered_steps(definition: TaskDefinition, task_state: TaskState, schedule: BatchSchedule) -> int:
    """How many of the last run's steps are in the model: those up to its best epoch, or all that it did."""
    has_best = _is_watching(definition, schedule) and task_state.best.validation is not None
    epochs = task_state.horizon if task_state.is_halted and not has_best else task_state.best.epochs
    return epochs * schedule.epoch_steps


def finish_epoch(
    definition: TaskDefinition, task_state: TaskState, schedule: BatchSchedule, reports: Sequence[float]
) -> TaskState:
    """Apply the stop rules after an epoch, from the miners' validation reports.

    Their median counts, so that one liar among three cannot steer the task.
    """
    done, stop = task_state.epochs_done + 1, definition.stop
    score = median_low(reports) if reports else None
    sign = 1 if higher_is_better(definition.metrics[0]) else -1
    is_watching = _is_watching(definition, schedule)
    best = task_state.best
    if not is_watching or best.validation is None or _is_new_best(definition, done, score, best.validation):
        best = RunSummary(done, score)
    horizon = compute_horizon(stop, done, best.epochs) if is_watching else task_state.horizon
    if score is not None and stop.target is not None and sign * (score - stop.target) >= 0:
        horizon = task_state.horizon
    return replace(
        task_state, epochs_done=done, validation=score, best=best, horizon=max(horizon, task_state.horizon)
    )


def _is_new_best(definition: TaskDefinition, epochs: int, score: float | None, best: float) -> bool:
    """A tie must not renew a limited patience. With an unlimited one, doubt favours the longer training.

    A few validation rows may all be right after one epoch, long before the model is good. And the highest of
    many noisy accuracies is mostly luck, so the last epoch wins unless it is a standard error behind.
    """
    if score is None:
        return False
    is_share = higher_is_better(definition.metrics[0])
    gain = score - best if is_share else best - score
    if definition.stop.patience != "unlimited":
        return gain > 0
    return gain >= (
        -_estimate_noise(definition, best) if is_share and epochs == definition.stop.epochs else 0
    )


def _estimate_noise(definition: TaskDefinition, share: float) -> float:
    """The standard error of a share of the validation rows. A miner may have reported any number."""
    rows = definition.data.rows * (PPM - definition.test_fraction_ppm) * definition.validation_ppm // PPM**2
    error = math.sqrt(max(share * (1 - share), 0.0) / max(rows, 1))
    # One row is always noise. Validation takes whole batches, so their count is only roughly this.
    return max(min(error, _LARGEST_NOISE), 1.5 / max(rows, 1))


def finish_run(
    assignment: Assignment, task_state: TaskState, schedule: BatchSchedule, next_slot: int
) -> TaskState:
    """End the task after its last run, or else set the task state up for the next run."""
    if assignment.is_standing:
        return replace(
            make_initial_task_state(assignment),
            run=task_state.run + 1,
            run_first_slot=next_slot,
            deposed=task_state.deposed,
        )
    finished = (*task_state.finished_runs, task_state.best)
    log, used = task_state.work_log, task_state.horizon * schedule.epoch_steps
    if log and not (log.halt or schedule.is_last_run) and log.step_limit < 2 * used:
        # A finished fold is a better model than the part of the next that the budget would reach.
        task_state = task_state.with_work(halt="fee_used_up")
    if schedule.is_last_run or task_state.is_halted:
        return replace(task_state, finished_runs=finished, ending="trained")
    horizon = compute_horizon(assignment.definition.stop, epochs_done=0, best_epochs=0)
    if not BatchSchedule(assignment, task_state.run + 1).validates:
        # The run on all folds has nothing to validate on, so it trains as long as the folds did on average.
        horizon = -(-sum(run.epochs for run in finished) // len(finished))
    return replace(
        task_state,
        members=tuple(replace(m, proven=0, kept=None if m.kept is None else 0) for m in task_state.members),
        rosters=(Roster(task_state.rosters[-1].members),),
        horizon=horizon,
        run=task_state.run + 1,
        run_first_slot=next_slot,
        epochs_done=0,
        best=RunSummary(0, None),
        finished_runs=finished,
    ).with_work(step_limit=log.step_limit - used if log else 0, entries=(), replayed=(), rollback=None)
