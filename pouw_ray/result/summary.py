"""The figures in result.json that follow from the history, so that an audit can compute them again."""

from statistics import fmean
from typing import Any

from chain.codec import encode
from chain.ledger.types.history_file import HistoryFile
from chain.task.spec.data import DataSplit
from chain.task.spec.schedule import BatchSchedule
from pouw_ray.formatting.money import format_address


def summarise(history_file: HistoryFile) -> dict[str, Any]:
    assignment, conclusion, task_state = (
        history_file.assignment,
        history_file.conclusion,
        history_file.slots[-1].task_state,
    )
    definition = assignment.definition
    scores = {
        score.member: dict(zip(definition.metrics, score.metrics, strict=True)) for score in conclusion.scores
    }
    folds = [run.validation for run in task_state.finished_runs if run.validation is not None]
    return {
        "task_id": assignment.task.hex(),
        "name": definition.name,
        "network": history_file.genesis.hash.hex(),
        "history": history_file.slots[-1].header.hash.hex(),
        "test_metrics": scores[conclusion.best[0]],
        "validation_metrics": {definition.metrics[0]: fmean(folds)} if folds else {},
        "folds": folds if len(task_state.finished_runs) > 1 else [],
        "epochs": task_state.epochs_done,
        "delivered_epoch": task_state.best.epochs,
        "parameters": definition.config.parameter_count,
        "tau": definition.config.tau,
        "iterations": task_state.recorded,
        **_measure_training(history_file),
        "dense_bytes": 4 * definition.config.parameter_count * task_state.recorded,
        "audits": task_state.audits,
        "miners": [
            {
                "address": format_address(member.node),
                "iterations": member.recorded,
                "test_metrics": scores.get(index),
                "is_best": index in conclusion.best,
                "offence": member.offence or None,
                "kept_iterations": member.kept,
            }
            for index, member in enumerate(task_state.members)
        ],
    }


def _measure_training(history_file: HistoryFile) -> dict[str, Any]:
    assignment = history_file.assignment
    split = DataSplit(assignment.definition, assignment.seed)
    schedules = [BatchSchedule(assignment, run) for run in range(history_file.slots[-1].task_state.run + 1)]
    samples, update_bytes, starts, ends = 0, 0, [], []
    for slot in history_file.slots:
        entries = {entry.message for entry in slot.summary.entries}
        for message in slot.body.messages:
            body = message.signed.body
            update_bytes += len(encode(message))
            if message.signed.id in entries:
                samples += split.count_batch_rows(
                    schedules[body.run].find_batch(slot.task_state.list_shares(body.roster), body.step)
                )
                starts.append(body.started_ms)
                ends.append(body.finished_ms)
    return {
        "samples": samples,
        "train_seconds": (max(ends) - min(starts)) / 1000,
        "update_bytes": update_bytes,
    }
