"""What a Python program shows while its task is prepared, unless it asks to be told instead."""

import sys
import time
from collections.abc import Callable

_FIRST_SECONDS, _REPEAT_SECONDS = 3.0, 10.0


class ProgressLines:
    """Prints a line to stderr now and then, but only once the work has taken a while."""

    def __init__(self, read_clock: Callable[[], float] = time.monotonic) -> None:
        self._read_clock, self._due = read_clock, read_clock() + _FIRST_SECONDS

    def __call__(self, activity: str, done: int, total: int) -> None:
        if (now := self._read_clock()) >= self._due:
            self._due = now + _REPEAT_SECONDS
            print(f"{activity}: {done:,} of {total:,}" if total else activity, file=sys.stderr)
