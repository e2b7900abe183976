"""The figures in result.json that follow from the history, so that an audit can compute them again."""

from statistics import fmean
from typing import Any

from chain.codec import encode
from chain.task.data import Split
from chain.task.schedule import Schedule
from pouw_ray.money import format_address
from pouw_ray.result.history_file import Dossier


def summarise(dossier: Dossier) -> dict[str, Any]:
    assignment, conclusion, roll = dossier.assignment, dossier.conclusion, dossier.slots[-1].roll
    definition = assignment.definition
    scores = {
        score.member: dict(zip(definition.metrics, score.metrics, strict=True)) for score in conclusion.scores
    }
    folds = [run.validation for run in roll.finished_runs if run.validation is not None]
    return {
        "task_id": assignment.task.hex(),
        "name": definition.name,
        "network": dossier.genesis.hash.hex(),
        "history": dossier.slots[-1].header.hash.hex(),
        "test_metrics": scores[conclusion.best[0]],
        "validation_metrics": {definition.metrics[0]: fmean(folds)} if folds else {},
        "folds": folds if len(roll.finished_runs) > 1 else [],
        "epochs": roll.epochs_done,
        "delivered_epoch": roll.best.epochs,
        "parameters": definition.recipe.parameter_count,
        "tau": definition.recipe.tau,
        "iterations": roll.recorded,
        **_measure_training(dossier),
        "dense_bytes": 4 * definition.recipe.parameter_count * roll.recorded,
        "audits": roll.audits,
        "miners": [
            {
                "address": format_address(member.node),
                "iterations": member.recorded,
                "test_metrics": scores.get(index),
                "is_best": index in conclusion.best,
                "offence": member.offence or None,
                "kept_iterations": member.kept,
            }
            for index, member in enumerate(roll.members)
        ],
    }


def _measure_training(dossier: Dossier) -> dict[str, Any]:
    assignment = dossier.assignment
    split = Split(assignment.definition, assignment.seed)
    schedules = [Schedule(assignment, run) for run in range(dossier.slots[-1].roll.run + 1)]
    samples, update_bytes, starts, ends = 0, 0, [], []
    for slot in dossier.slots:
        entries = {entry.message for entry in slot.summary.entries}
        for message in slot.body.messages:
            body = message.signed.body
            update_bytes += len(encode(message))
            if message.signed.id in entries:
                samples += split.count_batch_rows(
                    schedules[body.run].find_batch(slot.roll.list_miners(body.roster), body.step)
                )
                starts.append(body.started_ms)
                ends.append(body.finished_ms)
    return {
        "samples": samples,
        "train_seconds": (max(ends) - min(starts)) / 1000,
        "update_bytes": update_bytes,
    }
