"""The report as a whole."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import Any

import numpy as np

from actors.roles.replica.activity import BlockActivity
from chain.ledger.types.history_file import HistoryFile
from chain.task.history.events import AuditReport
from chain.task.history.task_state import TaskState, make_initial_task_state
from chain.task.spec.data import DataSplit
from chain.work import ReadWeight, predict, read_no_weight
from pouw_ray.formatting.money import format_address
from pouw_ray.pages.incidents import Name, list_incidents
from pouw_ray.pages.rendering import make_policy, render
from pouw_ray.pages.timeline import draw_timeline
from pouw_ray.pages.wording import HALTS, node_name, order_naturally
from pouw_ray.pretrained.tuned import TunedModel
from pouw_ray.result.delivered import DeliveredModel
from pouw_ray.result.report.confusion import count_confusion
from pouw_ray.result.report.curves import draw_curves
from pouw_ray.result.report.examples import list_examples
from pouw_ray.result.report.residuals import draw_residuals
from pouw_ray.result.summary import summarise

REPORT_FILE_NAME = "report.html"


@dataclass(frozen=True)
class ReportExtras:
    """What a report shows that a result's other files do not hold. Each may be missing."""

    test_fragments: Sequence[bytes] = ()
    activity: Sequence[BlockActivity] = ()
    read_weight: ReadWeight = read_no_weight


def make_report(
    summary: Mapping[str, Any], history_file: HistoryFile, delivered: DeliveredModel, extras: ReportExtras
) -> bytes:
    settled = {
        it["address"]: it for key in ("slashed", "dismissed", "payouts") for it in summary.get(key, ())
    }

    def name(node: bytes) -> str:
        address = format_address(node)
        return node_name(
            settled.get(address, {}) | {"name": summary["names"].get(address), "address": address}
        )

    task_states = _time_task_states(history_file)
    incidents = list_incidents(task_states, make_initial_task_state(history_file.assignment), name)
    return render(
        "pouw_ray.result.report",
        "report.html",
        policy=make_policy(),
        # The first release wrote fewer figures, and those that it left out follow from the history.
        result=summary if "replayed_share" in summary else {**summarise(history_file), **summary},
        halts=HALTS,
        layout=delivered.layout,
        is_language_model=delivered.model.config.loss == "next_token",
        rows=history_file.assignment.definition.data.rows,
        curves=draw_curves(history_file, name),
        timeline=draw_timeline(extras.activity, task_states, incidents),
        incidents=Counter(incident.kind for incident in incidents),
        miners=_describe_miners(summary, history_file, name),
        activity=extras.activity,
        name=name,
        **{"confusion": None, "residuals": [], "examples": []} | _test_model(history_file, delivered, extras),
    )


def _time_task_states(history_file: HistoryFile) -> list[tuple[int, TaskState]]:
    """Each slot's task state, with an estimate of its time.

    A slot has no time but what its miners claim. Taking medians and sorting them blunts a false claim.
    """
    claimed: list[int | None] = []
    for slot in history_file.slots:
        times = [message.signed.body.finished_ms for message in slot.body.messages]
        claimed.append(median_low(times) if times else claimed[-1] if claimed else None)
    known = sorted(time_ms for time_ms in claimed if time_ms is not None)
    # A task that was stopped at once has no message, and so no time.
    padded = (known[:1] or [0]) * (len(claimed) - len(known)) + known
    return [(time_ms, slot.task_state) for time_ms, slot in zip(padded, history_file.slots, strict=True)]


def _describe_miners(
    summary: Mapping[str, Any], history_file: HistoryFile, name: Name
) -> list[dict[str, Any]]:
    authors = {entry.message: entry.miner for slot in history_file.slots for entry in slot.summary.entries}
    events = (event.body for slot in history_file.slots for event in slot.body.events)
    audits = Counter(authors[event.message] for event in events if isinstance(event, AuditReport))
    miners = [
        figures | {"name": name(member.node), "audits": audits[member.node]}
        for member, figures in zip(history_file.slots[-1].task_state.members, summary["miners"], strict=True)
    ]
    return sorted(miners, key=lambda miner: order_naturally(miner["name"]))


def _test_model(
    history_file: HistoryFile, delivered: DeliveredModel, extras: ReportExtras
) -> dict[str, object]:
    if not extras.test_fragments:
        return {}
    split = DataSplit(history_file.assignment.definition, history_file.assignment.seed)
    rows, layout = split.open_fragments(split.test, extras.test_fragments), delivered.layout
    parts: dict[str, object] = {}
    if isinstance(delivered, TunedModel):
        parts["examples"] = list_examples(delivered, rows, extras.read_weight)
    if delivered.model.config.loss == "next_token":
        return parts
    outputs = predict(delivered.model, rows.features, None, extras.read_weight)
    if layout.labels is None:
        target = (layout.target or "value")[:60]
        return parts | {"residuals": draw_residuals(rows.targets.astype(np.float64), outputs, target)}
    guesses = outputs.argmax(axis=1).tolist()
    return parts | {"confusion": count_confusion(layout.labels, rows.targets.tolist(), guesses)}
