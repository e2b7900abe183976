"""Learning curves, from what miners announced in the history."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import median_low

from chain.ledger.types.history_file import HistoryFile
from chain.task.history.messages import SignedIteration
from chain.task.spec.schedule import BatchSchedule
from pouw_ray.pages.charts import Chart, Point, Series, draw_lines
from pouw_ray.pages.incidents import Name
from pouw_ray.pages.wording import metric_name, order_naturally


def draw_curves(history_file: HistoryFile, name: Name) -> list[Chart]:
    task_state, metric = history_file.slots[-1].task_state, history_file.assignment.definition.metrics[0]
    epoch_steps = BatchSchedule(history_file.assignment, task_state.run).epoch_steps
    losses: dict[bytes, list[Point]] = defaultdict(list)
    scores: dict[bytes, list[Point]] = defaultdict(list)
    for message in _list_entries(history_file):
        body = message.body
        if body.run == task_state.run:
            losses[message.signer].append(((body.step + 1) / epoch_steps, body.loss))
            if body.validation is not None:
                scores[message.signer].append((body.step // epoch_steps + 1, body.validation))
    members = sorted(task_state.members, key=lambda member: order_naturally(name(member.node)))

    def by_miner(points: dict[bytes, list[Point]]) -> list[Series]:
        return [Series(name(it.node), points[it.node], bool(it.offence)) for it in members]

    rule = (task_state.best.epochs, "delivered") if task_state.best.epochs < task_state.epochs_done else None
    validation = _list_folds(history_file) if task_state.run else by_miner(scores)
    charts = (
        draw_lines(
            f"Training loss{', final run' * bool(task_state.run)}", "epoch", by_miner(losses), "loss", rule
        ),
        draw_lines(f"Validation {metric_name(metric)}", "epoch", validation, metric, rule),
    )
    return list(filter(None, charts))


def _list_entries(history_file: HistoryFile) -> Iterator[SignedIteration]:
    """The messages that count, each miner's in order. The others are evidence."""
    for slot in history_file.slots:
        entries = {entry.message for entry in slot.summary.entries}
        are_all_entries = len(entries) == len(slot.body.messages)
        yield from (it.signed for it in slot.body.messages if are_all_entries or it.signed.id in entries)


def _list_folds(history_file: HistoryFile) -> list[Series]:
    """A line for each fold, of the median of its miners' reports. The final run validates on nothing."""
    runs = range(history_file.slots[-1].task_state.run)
    epoch_steps = [BatchSchedule(history_file.assignment, run).epoch_steps for run in runs]
    reports: list[dict[int, list[float]]] = [defaultdict(list) for _ in runs]
    for body in (message.body for message in _list_entries(history_file)):
        if body.validation is not None:
            reports[body.run][body.step // epoch_steps[body.run] + 1].append(body.validation)
    return [
        Series(f"fold {run + 1}", [(epoch, median_low(scores)) for epoch, scores in sorted(fold.items())])
        for run, fold in enumerate(reports)
    ]
