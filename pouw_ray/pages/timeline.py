"""A task's life against the clock: its phases, blocks, spot checks and incidents."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from actors.roles.replica.activity import BlockActivity
from chain.task.history.task_state import TaskState
from pouw_ray.pages.axes import Axis, span_axis
from pouw_ray.pages.incidents import Incident

_MAX_INCIDENTS = 40
_GRAVE_KINDS = ("conviction", "removal", "rollback")
_UNITS = (("days", 86_400_000), ("hours", 3_600_000), ("minutes", 60_000), ("seconds", 1_000))


@dataclass(frozen=True)
class TimelinePhase:
    """One stretch of a task's life, such as training, with its place and width in percent of the axis."""

    name: str
    left: float
    width: float
    seconds: float


@dataclass(frozen=True)
class TimelineMark:
    """An incident placed on the timeline, `seconds` after its start."""

    place: float
    seconds: float
    incident: Incident


@dataclass(frozen=True)
class Timeline:
    """A task's life laid out along one time axis, ready for a template."""

    axis: Axis
    unit: str
    phases: list[TimelinePhase]
    # The places along the axis of the blocks that the task won, and of its spot checks.
    blocks: list[float]
    audits: list[float]
    marks: list[TimelineMark]
    omitted_marks: int


def draw_timeline(
    activity: Sequence[BlockActivity],
    task_states: Sequence[tuple[int, TaskState]],
    incidents: Sequence[Incident],
) -> Timeline | None:
    """Lay out a task's timeline, or return None if no time is known.

    Without the task's activity on the chain, only the training is known. With it, a time that miners claim is
    held within the times of those blocks.
    """
    times = [trace.time_ms for trace in activity] or [time_ms for time_ms, _ in task_states]
    if not times:
        return None
    start_ms, end_ms = min(times), max(times)
    unit, unit_ms = next((it for it in _UNITS if end_ms - start_ms >= 3 * it[1]), _UNITS[-1])
    axis = span_axis([0, (end_ms - start_ms) / unit_ms])

    def place(time_ms: int) -> float:
        return axis.place((time_ms - start_ms) / unit_ms)

    def place_ticks(moments: Sequence[int]) -> list[float]:
        return sorted({round(4 * place(time_ms)) / 4 for time_ms in moments})

    edges = [*(_find_phases(activity) or [("Training", start_ms)]), ("", end_ms)]
    phases = [
        TimelinePhase(
            name, place(begun), round(max(place(ended) - place(begun), 0), 2), max(ended - begun, 0) / 1000
        )
        for (name, begun), (_, ended) in pairwise(edges)
    ]
    counts = pairwise([0, *(task_state.audits for _, task_state in task_states)])
    audits = [
        time_ms for (time_ms, _), (before, after) in zip(task_states, counts, strict=True) if after > before
    ]
    held = [replace(it, time_ms=min(max(it.time_ms, start_ms), end_ms)) for it in _pick_gravest(incidents)]
    marks = [TimelineMark(place(it.time_ms), (it.time_ms - start_ms) / 1000, it) for it in held]
    blocks = place_ticks([trace.time_ms for trace in activity if trace.win])
    return Timeline(axis, unit, phases, blocks, place_ticks(audits), marks, len(incidents) - len(marks))


def _find_phases(activity: Sequence[BlockActivity]) -> list[tuple[str, int]]:
    """Each phase that began, and when: at the block that holds the last transaction of the one before."""

    def list_times(traces: Sequence[BlockActivity], transaction: str) -> list[int]:
        return [trace.time_ms for trace in traces if transaction in trace.transactions]

    trained = next((at for at, trace in enumerate(activity) if trace.task_state or trace.win), len(activity))
    opening = activity[: trained + 1]
    # Evaluators and recruits join later, and a new committee deals again.
    dealt = next((at for at, trace in enumerate(opening) if "DKG_DEAL" in trace.transactions), None)
    beginnings = {
        "Recruiting": [trace.time_ms for trace in activity[:1] if not trace.task_state and not trace.win],
        "Key ceremony": [] if dealt is None else list_times(activity[: dealt + 1], "JOIN_TASK")[-1:],
        "Training": list_times(activity[:trained], "DKG_SUCCESSFUL")[-1:]
        or [it.time_ms for it in opening[trained:]],
        "Evaluation": [trace.time_ms for trace in activity if trace.task_state and trace.task_state.ending],
        "Payment": list_times(activity, "REVEAL_CONCLUSION")[-1:]
        if list_times(activity, "CHARGE_FOR_TASK")
        else [],
    }
    return [(name, times[0]) for name, times in beginnings.items() if times]


def _pick_gravest(incidents: Sequence[Incident]) -> list[Incident]:
    """As many incidents as the timeline shows, with the grave ones chosen first, in their original order."""
    ranked = sorted(range(len(incidents)), key=lambda at: incidents[at].kind not in _GRAVE_KINDS)
    return [incidents[at] for at in sorted(ranked[:_MAX_INCIDENTS])]
