"""The figures in result.json that follow from the history, so that an audit can compute them again."""

from collections import Counter
from functools import cache, partial
from statistics import fmean
from typing import Any

from chain.codec import encode
from chain.ledger.types.history_file import HistoryFile
from chain.task.spec.data import DataSplit
from chain.task.spec.schedule import BatchSchedule
from chain.task.spec.time_limits import estimate_iteration_ms
from pouw_ray.formatting.descriptions import describe_course
from pouw_ray.formatting.money import format_address
from pouw_ray.result.entries import count_replayed, list_delivered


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
    delivered = list_delivered(history_file)
    inherited = Counter(it.signer for it in delivered if it.body.run != task_state.run)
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
        **describe_course(task_state),
        "audits": task_state.audits,
        "assurance": definition.assurance,
        "replayed_share": count_replayed(history_file, delivered) / len(delivered) if delivered else 1.0,
        "miners": [
            {
                "address": format_address(member.node),
                "iterations": member.recorded,
                "test_metrics": scores.get(index),
                "is_best": index in conclusion.best,
                "offence": member.offence or None,
                "kept_iterations": None if member.kept is None else inherited[member.node] + member.kept,
            }
            for index, member in enumerate(task_state.members)
        ],
    }


def _measure_training(history_file: HistoryFile) -> dict[str, Any]:
    assignment = history_file.assignment
    split = DataSplit(assignment.definition, assignment.seed)
    find_schedule = cache(partial(BatchSchedule, assignment))
    samples, update_bytes, starts, ends = 0, 0, [], []
    for slot in history_file.slots:
        entries = {entry.message for entry in slot.summary.entries}
        for message in slot.body.messages:
            body = message.signed.body
            update_bytes += len(encode(message))
            if message.signed.id in entries:
                samples += split.count_batch_rows(
                    find_schedule(body.run).find_batch(slot.task_state.list_shares(body.roster), body.step)
                )
                starts.append(body.started_ms)
                ends.append(body.finished_ms)
    return {
        "samples": samples,
        "train_seconds": _check_span(history_file, max(ends, default=0) - min(starts, default=0)) / 1000,
        "update_bytes": update_bytes,
    }


def _check_span(history_file: HistoryFile, claimed_ms: int) -> int:
    """The time of training by the miners' clocks, unless the one that the supervisors sealed belies it.

    The miners' is the more exact. The supervisors only see messages arrive, so they miss the first iteration,
    and each end is late by a message's wait in an outbox and its way through the network.
    """
    log, params = history_file.slots[-1].task_state.work_log, history_file.genesis.params
    if log is None or not log.balloted_slots:
        return claimed_ms
    sealed_ms = max(log.last_ms - log.first_ms, 0)
    slack_ms = params.slot_interval_ms + params.max_future_ms
    unseen_ms = 2 * estimate_iteration_ms(history_file.assignment.definition)
    is_credible = max(sealed_ms - slack_ms, 0) <= claimed_ms <= sealed_ms + slack_ms + unseen_ms
    return claimed_ms if is_credible else sealed_ms
