"""The live display of a task, on stderr. Where that is no terminal, a line for each change."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from pouw_ray.cli.output import format_value, tell

_QUIET_SECONDS = 2.0
_PHASES = {
    "waiting": "waiting for tickets",
    "posted": "posting the task",
    "recruiting": "drawing workers",
    "keying": "making the group key",
    "settling": "paying",
}


def describe_progress(status: dict[str, Any]) -> str:
    parts = []
    if status["iterations"]:
        parts += [f"run {status['run']}/{status['runs']}"] if status["runs"] > 1 else []
        parts += [f"epoch {status['epoch']}/{status['epochs']}", f"loss {status['loss']:.3f}"]
        parts += [f"validation {name} {value:.4g}" for name, value in status["validation"].items()]
    return "  ".join([*parts, f"height {format_value(status['height'])}"])


@contextmanager
def show_progress() -> Iterator[Callable[[dict[str, Any]], None]]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _Lines().update
        return
    columns = (
        SpinnerColumn(),
        TextColumn("[bold]{task.description}"),
        BarColumn(12),
        TextColumn("{task.fields[detail]}"),
    )
    with Progress(
        *columns, TimeElapsedColumn(), console=console, transient=True, refresh_per_second=5
    ) as progress:
        row = progress.add_task("starting", total=None, detail="")

        def update(status: dict[str, Any]) -> None:
            planned = status["planned_iterations"]
            progress.update(
                row,
                description=_PHASES.get(status["phase"], status["phase"]),
                # One short of the end, since a finished bar would stop the clock and the spinner.
                total=planned and planned + 1,
                completed=status["iterations"],
                detail=describe_progress(status),
            )

        yield update


class _Lines:
    def __init__(self) -> None:
        self._phase, self._detail, self._shown_at = "", "", 0.0

    def update(self, status: dict[str, Any]) -> None:
        phase, detail = _PHASES.get(status["phase"], status["phase"]), describe_progress(status)
        is_due = detail != self._detail and time.monotonic() > self._shown_at + _QUIET_SECONDS
        if phase != self._phase or is_due:
            self._phase, self._detail, self._shown_at = phase, detail, time.monotonic()
            tell(f"{phase}: {detail}")
