"""Showing on stderr what a command is busy with, so that no long step is silent."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from pouw_ray.cli.output import format_duration, tell

# The activity, and how many of how many parts are finished. A total of 0 is unknown.
OnProgress = Callable[[str, int, int], None]

_FIRST_SECONDS, _REPEAT_SECONDS, _TICK_SECONDS = 2.0, 10.0, 0.5


class Heartbeat:
    """For output that is no terminal: a line when a step takes a while, and again now and then."""

    def __init__(self, now: float) -> None:
        self._activity, self._count, self._started = "", "", now
        self._shown = ("", now)

    def update(self, activity: str, done: int, total: int) -> None:
        self._activity, self._count = activity, f"{done:,} of {total:,}, " if total else ""

    def note_line(self, now: float) -> None:
        """Something else has shown that the command is alive."""
        self._shown = (self._activity, now)

    def tick(self, now: float) -> None:
        shown, shown_at = self._shown
        quiet_seconds = _REPEAT_SECONDS if self._activity == shown else _FIRST_SECONDS
        if self._activity and now >= shown_at + quiet_seconds:
            tell(f"{self._activity}: {self._count}{format_duration(now - self._started)} so far")
            self.note_line(now)


@contextmanager
def keep_beating() -> Iterator[Heartbeat]:
    """From a thread, since the step itself may be one long call."""
    heartbeat, is_over = Heartbeat(time.monotonic()), threading.Event()

    def beat() -> None:
        while not is_over.wait(_TICK_SECONDS):
            heartbeat.tick(time.monotonic())

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield heartbeat
    finally:
        is_over.set()
        thread.join()


@contextmanager
def show_activity(first: str = "") -> Iterator[OnProgress]:
    """Nothing shows until there is an activity, so that a download can have the terminal before that."""
    console = Console(stderr=True)
    with ExitStack() as stack:
        update = (
            _draw_bar(console, stack) if console.is_terminal else stack.enter_context(keep_beating()).update
        )
        if first:
            update(first, 0, 0)
        yield update


def _draw_bar(console: Console, stack: ExitStack) -> OnProgress:
    columns = SpinnerColumn(), TextColumn("[bold]{task.description}"), BarColumn(12), TimeElapsedColumn()
    progress = Progress(
        *columns, console=console, transient=True, refresh_per_second=5, redirect_stdout=False
    )
    row = progress.add_task("", total=None)

    def update(activity: str, done: int, total: int) -> None:
        # One short of the end, since a finished bar would stop the clock and the spinner.
        progress.update(row, description=activity, completed=done, total=total + 1 if total else None)
        if not progress.live.is_started:
            stack.enter_context(progress)

    return update
