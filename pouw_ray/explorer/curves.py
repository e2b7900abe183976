"""Learning curves, from the task states that MESSAGE_HISTORY transactions put on the chain."""

from collections import defaultdict
from collections.abc import Sequence

from actors.roles.replica.activity import BlockActivity
from chain.ledger.types.task_record import TaskRecord
from pouw_ray.pages.charts import Chart, Point, Series, draw_lines
from pouw_ray.pages.incidents import Name
from pouw_ray.pages.wording import metric_name, order_naturally


def draw_curves(task: TaskRecord, activity: Sequence[BlockActivity], name: Name) -> list[Chart]:
    if task.history is None:
        return []
    losses: dict[bytes, list[Point]] = defaultdict(list)
    scores: dict[int, dict[int, float]] = defaultdict(dict)
    recorded: dict[bytes, int] = {}
    for height, task_state in ((trace.height, trace.task_state) for trace in activity if trace.task_state):
        for member in task_state.members:
            # A task state repeats the last loss of a miner who has stopped.
            if member.recorded not in (0, recorded.get(member.node)):
                losses[member.node].append((height, member.recent_loss))
            recorded[member.node] = member.recorded
        if task_state.validation is not None and task_state.epochs_done:
            scores[task_state.run][task_state.epochs_done] = task_state.validation
    latest, metric = task.history.task_state, task.terms.definition.metrics[0]
    miners = [
        Series(name(node), losses[node], bool(latest.find_offence(node)))
        for node in sorted(losses, key=lambda node: order_naturally(name(node)))
    ]
    runs = [
        Series(f"fold {run + 1}" if latest.run else "median of the miners", list(points.items()))
        for run, points in scores.items()
    ]
    charts = (
        draw_lines("Training loss", "block", miners, "loss"),
        draw_lines(f"Validation {metric_name(metric)}", "epoch", runs, metric),
    )
    return list(filter(None, charts))
