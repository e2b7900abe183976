"""The report as a whole."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import Any

import numpy as np

from actors.trail import Trace
from chain.task.data import Split
from chain.task.events import AuditReport
from chain.task.roll import Roll, make_first_roll
from chain.work.inference import predict
from chain.work.model import Model
from pouw_ray.data import Layout
from pouw_ray.money import format_address
from pouw_ray.pages.incidents import Name, list_incidents
from pouw_ray.pages.rendering import make_policy, render
from pouw_ray.pages.timeline import draw_timeline
from pouw_ray.pages.wording import node_name, order_naturally
from pouw_ray.report.confusion import count_confusion
from pouw_ray.report.curves import draw_curves
from pouw_ray.report.residuals import draw_residuals
from pouw_ray.result.history_file import Dossier

REPORT_FILE_NAME = "report.html"


@dataclass(frozen=True)
class Extras:
    """What a report shows that a result's other files do not hold. Either may be missing."""

    test_fragments: Sequence[bytes] = ()
    trail: Sequence[Trace] = ()


def make_report(
    summary: Mapping[str, Any], dossier: Dossier, model: Model, layout: Layout, extras: Extras
) -> bytes:
    def name(node: bytes) -> str:
        address = format_address(node)
        return node_name({"name": summary["names"].get(address), "address": address})

    rolls = _time_rolls(dossier)
    incidents = list_incidents(rolls, make_first_roll(dossier.assignment), name)
    return render(
        "pouw_ray.report",
        "report.html",
        policy=make_policy(),
        result=summary,
        layout=layout,
        rows=dossier.assignment.definition.data.rows,
        curves=draw_curves(dossier, name),
        timeline=draw_timeline(extras.trail, rolls, incidents),
        incidents=Counter(incident.kind for incident in incidents),
        miners=_describe_miners(summary, dossier, name),
        trail=extras.trail,
        name=name,
        **{"confusion": None, "residuals": []} | _test_model(dossier, model, layout, extras.test_fragments),
    )


def _time_rolls(dossier: Dossier) -> list[tuple[int, Roll]]:
    """A slot has no time but what its miners claim. Medians, put in order, blunt a false claim."""
    claimed: list[int | None] = []
    for slot in dossier.slots:
        times = [message.signed.body.finished_ms for message in slot.body.messages]
        claimed.append(median_low(times) if times else claimed[-1] if claimed else None)
    known = sorted(time_ms for time_ms in claimed if time_ms is not None)
    padded = [known[0]] * (len(claimed) - len(known)) + known
    return [(time_ms, slot.roll) for time_ms, slot in zip(padded, dossier.slots, strict=True)]


def _describe_miners(summary: Mapping[str, Any], dossier: Dossier, name: Name) -> list[dict[str, Any]]:
    authors = {entry.message: entry.miner for slot in dossier.slots for entry in slot.summary.entries}
    events = (event.body for slot in dossier.slots for event in slot.body.events)
    audits = Counter(authors[event.message] for event in events if isinstance(event, AuditReport))
    miners = [
        figures | {"name": name(member.node), "audits": audits[member.node]}
        for member, figures in zip(dossier.slots[-1].roll.members, summary["miners"], strict=True)
    ]
    return sorted(miners, key=lambda miner: order_naturally(miner["name"]))


def _test_model(
    dossier: Dossier, model: Model, layout: Layout, fragments: Sequence[bytes]
) -> dict[str, object]:
    if not fragments:
        return {}
    split = Split(dossier.assignment.definition, dossier.assignment.seed)
    rows = split.open_fragments(split.test, fragments)
    outputs = predict(model, rows.features)
    if layout.labels is None:
        target = (layout.target or "value")[:60]
        return {"residuals": draw_residuals(rows.targets.astype(np.float64), outputs, target)}
    return {
        "confusion": count_confusion(layout.labels, rows.targets.tolist(), outputs.argmax(axis=1).tolist())
    }
