"""Whether the delivered model is worth using: a constant guess to set it beside, and warnings."""

import math
from collections.abc import Mapping

from chain.ledger.types.history_file import HistoryFile
from chain.task.spec.definition import TaskDefinition
from chain.work import MetricName, Model, Rows, higher_is_better, score_constant_guess
from pouw_ray.result.entries import list_delivered

# The least share of a constant guess's error that a model must remove.
_LEAST_GAIN = 0.02
# A weight that moved less than this on average is where it started.
_NO_MOVEMENT = 1e-3
_NOTHING = "the model learnt nothing"


def measure_constant_guess(definition: TaskDefinition, model: Model, test: Rows) -> dict[str, float]:
    metrics = score_constant_guess(model.config, model.scaling, test)
    return {name: metrics[name] for name in definition.metrics}


def list_warnings(
    history_file: HistoryFile, scores: Mapping[str, float], constant: Mapping[str, float] | None, rows: int
) -> list[str]:
    """`scores` and `constant` are on the same `rows` test rows. Without those, only the history counts."""
    definition, (messages, votes) = history_file.assignment.definition, _count_votes(history_file)
    config, metric = definition.config, definition.metrics[0]
    if not messages:
        return [f"{_NOTHING}: training ended before its first iteration"]
    if not votes:
        return [f"{_NOTHING}: no update reached a tau of {config.tau:g}; lower tau, or set it to auto"]
    if constant is None or _beats(definition, metric, scores[metric], constant[metric], rows):
        return []
    finding = (
        f"the model is hardly better than a constant guess, or is worse: its test {metric} is "
        f"{scores[metric]:.4g}, against {constant[metric]:.4g}"
    )
    # Accuracy can stay put while the model does learn how likely each class is.
    has_signal = any(
        _beats(definition, name, scores[name], constant[name], rows) for name in definition.metrics[1:]
    )
    if has_signal and metric == "accuracy" and not config.class_weights:
        return [f"{finding}; if the rare classes matter, set class_weights to balanced"]
    return [f"{finding}; {_advise(definition, votes / config.parameter_count, messages)}"]


def _count_votes(history_file: HistoryFile) -> tuple[int, int]:
    """The messages of the delivered run, and the entries of their maps."""
    delivered = {message.id for message in list_delivered(history_file)}
    messages = (it for slot in history_file.slots for it in slot.body.messages)
    return len(delivered), sum(it.entry_count for it in messages if it.signed.id in delivered)


def _beats(definition: TaskDefinition, metric: MetricName, score: float, constant: float, rows: int) -> bool:
    if not higher_is_better(metric):
        return score < (1 - _LEAST_GAIN) * constant
    # Guessing at random has a better F1 than a constant has, and on few rows it can be lucky.
    chance = max(constant, 1 / definition.config.classes)
    return score - chance > min(max(1.5 / math.sqrt(rows), _LEAST_GAIN), 0.5) * (1 - chance)


def _advise(definition: TaskDefinition, votes_per_weight: float, messages: int) -> str:
    tau, rate = definition.config.tau, definition.config.optimizer.learning_rate
    if votes_per_weight > messages / 2:
        return f"most weights were in every message, so raise the tau of {tau:g}, or set it to auto"
    if votes_per_weight < 0.1:
        return f"few weights were ever updated, so lower the tau of {tau:g}, or raise stop.epochs"
    if votes_per_weight * rate * tau < _NO_MOVEMENT:
        return f"its weights hardly moved, so raise the learning_rate of {rate:g}"
    return (
        f"try another learning_rate than {rate:g} or more epochs, and check that the target is the right one"
    )
