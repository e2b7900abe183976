"""Learning curves, from the task states that MESSAGE_HISTORY transactions put on the chain."""

from collections import defaultdict
from collections.abc import Sequence

from actors.roles.replica.activity import BlockActivity
from chain.ledger.types.task_record import TaskRecord
from chain.task.spec.assignment import Assignment
from chain.task.spec.schedule import BatchSchedule
from pouw_ray.pages.charts import Chart, Point, Series, draw_lines
from pouw_ray.pages.incidents import Name, is_conviction
from pouw_ray.pages.wording import metric_name, order_naturally


def draw_curves(task: TaskRecord, activity: Sequence[BlockActivity], name: Name) -> list[Chart]:
    if task.history is None:
        return []
    losses: dict[bytes, list[Point]] = defaultdict(list)
    recorded: dict[bytes, int] = {}
    for height, task_state in ((trace.height, trace.task_state) for trace in activity if trace.task_state):
        for member in task_state.members:
            # A task state repeats the last loss of a miner who has stopped.
            if member.recorded not in (0, recorded.get(member.node)):
                losses[member.node].append((height, member.recent_loss))
            recorded[member.node] = member.recorded
    latest, metric = task.history.task_state, task.terms.definition.metrics[0]
    miners = [
        Series(name(node), losses[node], is_conviction(latest.find_offence(node)))
        for node in sorted(losses, key=lambda node: order_naturally(name(node)))
    ]
    has_folds = task.terms.find_fold(latest.run) > 0
    runs = [
        Series(f"fold {fold + 1}" if has_folds else "median of the miners", sorted(points.items()))
        for fold, points in _collect_scores(task.terms, activity).items()
    ]
    charts = (
        draw_lines("Training loss", "block", miners, "loss"),
        draw_lines(f"Validation {metric_name(metric)}", "epoch", runs, metric),
    )
    return list(filter(None, charts))


def _collect_scores(assignment: Assignment, activity: Sequence[BlockActivity]) -> dict[int, dict[int, float]]:
    """Each fold's validation scores by epoch, less those of the epochs that a rollback took back."""
    scores: dict[int, dict[int, float]] = defaultdict(dict)
    run, kept_epochs = 0, 0
    for task_state in (trace.task_state for trace in activity if trace.task_state):
        fold, log = assignment.find_fold(task_state.run), task_state.work_log
        if task_state.run != run:
            run, kept_epochs = task_state.run, 0
            if log and log.rollback:
                kept_epochs = log.rollback.first_step // BatchSchedule(assignment, run).epoch_steps
                scores[fold] = {epoch: it for epoch, it in scores[fold].items() if epoch <= kept_epochs}
        # Until a run has finished an epoch of its own, its task state repeats the score of the run before.
        if task_state.validation is not None and task_state.epochs_done > kept_epochs:
            scores[fold][task_state.epochs_done] = task_state.validation
    return scores
