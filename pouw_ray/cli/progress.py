"""The live display of a task, on stderr. Where that is no terminal, a line for each change."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from pouw_ray.cli.activity import Heartbeat, keep_beating
from pouw_ray.cli.output import format_duration, format_value, tell
from pouw_ray.pages.wording import cargo, size

_QUIET_SECONDS = 2.0
# A pace that has been watched for less says little.
_PACE_SECONDS = 5.0
_PHASES = {
    "waiting": "waiting for tickets",
    "posted": "posting the task",
    "recruiting": "drawing workers",
    "keying": "making the group key",
    "settling": "paying",
    "done": "making the report",
}


def describe_progress(status: dict[str, Any]) -> str:
    parts = []
    if status["iterations"]:
        parts += [f"run {status['run']}/{status['runs']}"] if status["runs"] > 1 else []
        parts += [f"epoch {status['epoch']}/{status['epochs']}", f"loss {status['loss']:.3f}"]
        parts += [f"validation {name} {value:.4g}" for name, value in status["validation"].items()]
    parts += [f"rollbacks {status['rollbacks']}"] if status["rollbacks"] else []
    parts += [status["halt"].replace("_", " ")] if status["halt"] else []
    return "  ".join([*parts, f"height {format_value(status['height'])}"])


def _count_done(status: dict[str, Any]) -> int:
    """What a rollback has discarded is trained again, and does not count against the paid iterations."""
    return int(status["iterations"] - status["discarded_iterations"])


class TimeLeft:
    """From the pace since the first iteration that was seen, which need not be the task's first."""

    def __init__(self) -> None:
        self._first: tuple[float, int] | None = None
        self._done, self._text = 0, ""

    def describe(self, status: dict[str, Any], now: float) -> str:
        done, planned = _count_done(status), status["paid_iterations"]
        if status["phase"] != "training" or not done or not planned or done >= planned:
            return ""
        if self._first is None or done < self._done:
            self._first = now, done
        seconds, iterations = now - self._first[0], done - self._first[1]
        if done != self._done and iterations and seconds >= _PACE_SECONDS:
            self._text = (
                f"  {done / planned:.0%}, {format_duration((planned - done) * seconds / iterations)} left"
            )
        self._done = done
        return self._text


class Transit:
    """What the site's gateway is moving. It knows bytes and kinds, but not which task they are for."""

    def __init__(self) -> None:
        # What the gateway had sent when this task's data was last not on offer.
        self._sent_before: int | None = None
        self._is_announced = False

    def describe(self, status: dict[str, Any]) -> str:
        transfers = status["transfers"]
        if transfers is None:
            return ""
        return "".join(f"  {it}" for it in (*self._list_outgoing(status), *_list_incoming(transfers)))

    def _list_outgoing(self, status: dict[str, Any]) -> list[str]:
        held, sent = status["transfers"]["held_bytes"], status["transfers"]["traffic"]["sent_bytes"]
        is_sending = held and not status["handed_over"]
        # A gateway that has started again counts from 0.
        if not is_sending or self._sent_before is None or sent < self._sent_before:
            self._sent_before = sent
        return (
            [f"sending: {size(sent - self._sent_before)} sent, {size(held)} on offer"] if is_sending else []
        )

    def announce(self, status: dict[str, Any]) -> list[str]:
        """The one line that tells a site's client that it is free to go."""
        if self._is_announced or not status["handed_over"] or status["transfers"] is None:
            return []
        self._is_announced = True
        if status["phase"] == "delivering":
            return []
        fetch = f"pouw task result {status['id'][:12]}"
        return [f"the data is handed over: you may stop this site, and fetch the model later with `{fetch}`"]


def describe_transit(status: dict[str, Any]) -> str:
    """At one moment, so with no count of what has been sent."""
    transfers = status["transfers"] or {"held_bytes": 0, "downloads": ()}
    offered = [f"{size(transfers['held_bytes'])} on offer"] if transfers["held_bytes"] else []
    return ", ".join([*offered, *_list_incoming(transfers)])


def _list_incoming(transfers: dict[str, Any]) -> list[str]:
    lines = []
    for what in ("data", "weights", "history", "model"):
        if found := [it for it in transfers["downloads"] if cargo(it["kind"]) == what]:
            received, total = (sum(it[key] for it in found) for key in ("received_bytes", "size"))
            lines.append(f"receiving {what}: {size(received)} of {size(total)}")
    return lines


@contextmanager
def show_progress() -> Iterator[Callable[[dict[str, Any]], None]]:
    console = Console(stderr=True)
    if not console.is_terminal:
        with keep_beating() as heartbeat:
            yield _Lines(heartbeat).update
        return
    columns = (
        SpinnerColumn(),
        TextColumn("[bold]{task.description}"),
        BarColumn(12),
        TextColumn("{task.fields[detail]}", markup=False),
    )
    with Progress(
        *columns, TimeElapsedColumn(), console=console, transient=True, refresh_per_second=5
    ) as progress:
        row, time_left = progress.add_task("starting", total=None, detail=""), TimeLeft()
        transit = Transit()

        def update(status: dict[str, Any]) -> None:
            for line in transit.announce(status):
                console.print(line, markup=False, highlight=False, soft_wrap=True)
            planned = status["paid_iterations"]
            progress.update(
                row,
                description=_PHASES.get(status["phase"], status["phase"]),
                # One short of the end, since a finished bar would stop the clock and the spinner.
                total=planned and planned + 1,
                completed=min(_count_done(status), planned or 0),
                detail=describe_progress(status)
                + time_left.describe(status, time.monotonic())
                + transit.describe(status),
            )

        yield update


class _Lines:
    """Progress as plain lines, for output that is not a terminal."""

    def __init__(self, heartbeat: Heartbeat) -> None:
        self._heartbeat = heartbeat
        self._phase, self._detail, self._shown_at = "", "", 0.0
        self._time_left, self._transit = TimeLeft(), Transit()

    def update(self, status: dict[str, Any]) -> None:
        phase, detail = _PHASES.get(status["phase"], status["phase"]), describe_progress(status)
        detail += self._time_left.describe(status, time.monotonic()) + self._transit.describe(status)
        for line in self._transit.announce(status):
            tell(line)
        is_due = detail != self._detail and time.monotonic() > self._shown_at + _QUIET_SECONDS
        if phase != self._phase or is_due:
            self._phase, self._detail, self._shown_at = phase, detail, time.monotonic()
            self._heartbeat.update(phase, 0, 0)
            self._heartbeat.note_line(self._shown_at)
            tell(f"{phase}: {detail}")
