"""Learning curves, from what miners announced in the history."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, partial
from statistics import median_low

from chain.ledger.types.history_file import HistoryFile
from chain.task.history.messages import SignedIteration
from chain.task.spec.assignment import Assignment
from chain.task.spec.schedule import BatchSchedule
from pouw_ray.pages.charts import Chart, Series, draw_lines
from pouw_ray.pages.incidents import Name, is_conviction
from pouw_ray.pages.wording import metric_name, order_naturally
from pouw_ray.result.entries import list_entries, list_kept


def draw_curves(history_file: HistoryFile, name: Name) -> list[Chart]:
    assignment, task_state = history_file.assignment, history_file.slots[-1].task_state
    fold, metric = assignment.find_fold(task_state.run), assignment.definition.metrics[0]
    schedule, kept = BatchSchedule(assignment, fold), list_kept(history_file)
    # A convict's line shows all that it claimed, even though the model has gone back.
    convicts = {member.node for member in task_state.members if is_conviction(member.offence)}
    shown = [it for it in kept if it.signer not in convicts]
    shown += [it for it in list_entries(history_file) if it.signer in convicts]
    losses: dict[bytes, dict[float, float]] = defaultdict(dict)
    scores: dict[bytes, dict[float, float]] = defaultdict(dict)
    for message in (it for it in shown if assignment.find_fold(it.body.run) == fold):
        body = message.body
        losses[message.signer][(body.step + 1) / schedule.epoch_steps] = body.loss
        if body.validation is not None:
            scores[message.signer][body.step // schedule.epoch_steps + 1] = body.validation

    members = sorted(task_state.indices, key=lambda node: order_naturally(name(node)))

    def by_miner(points: dict[bytes, dict[float, float]]) -> list[Series]:
        return [Series(name(node), sorted(points[node].items()), node in convicts) for node in members]

    rule = (task_state.best.epochs, "delivered") if task_state.best.epochs < task_state.epochs_done else None
    validation = _list_folds(assignment, kept) if fold else by_miner(scores)
    charts = (
        draw_lines(f"Training loss{', final run' * bool(fold)}", "epoch", by_miner(losses), "loss", rule),
        draw_lines(f"Validation {metric_name(metric)}", "epoch", validation, metric, rule),
    )
    return list(filter(None, charts))


def _list_folds(assignment: Assignment, messages: Sequence[SignedIteration]) -> list[Series]:
    """A line for each fold, of the median of its miners' reports. The run on all folds has none."""
    find_schedule = cache(partial(BatchSchedule, assignment))
    reports: dict[int, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for body in (message.body for message in messages):
        if body.validation is not None:
            fold = assignment.find_fold(body.run)
            reports[fold][body.step // find_schedule(fold).epoch_steps + 1].append(body.validation)
    return [
        Series(f"fold {fold + 1}", [(epoch, median_low(scores)) for epoch, scores in sorted(epochs.items())])
        for fold, epochs in sorted(reports.items())
    ]
