"""Waiting for something that depends on other sites, with progress, and an end if none is made."""

import time
from collections.abc import Callable

from chain.params import Params
from pouw_ray.errors import PouwError

# Told what is being done, and how many of how many parts are finished. A total of 0 is unknown.
OnProgress = Callable[[str, int, int], object]

POLL_SECONDS = 0.25


def count_patience_seconds(params: Params) -> float:
    """How long a step that needs a few blocks may take."""
    return max(120, 30 * params.block_interval_ms / 1_000)


class Patience:
    """Paces a polling loop, and ends it once the same progress has been reported for too long."""

    def __init__(self, params: Params, on_progress: OnProgress) -> None:
        self._seconds, self._on_progress = count_patience_seconds(params), on_progress
        self._state: object = None
        self._since = time.monotonic()

    def pause(self, activity: str, done: int = 0, total: int = 0, sign_of_life: object = None) -> None:
        if (state := (activity, done, sign_of_life)) != self._state:
            self._state, self._since = state, time.monotonic()
        elif time.monotonic() > self._since + self._seconds:
            raise PouwError(
                f"no progress for {self._seconds:.0f} s while {activity}; "
                "see whether the network makes blocks, and run the command again"
            )
        self._on_progress(activity, done, total)
        time.sleep(POLL_SECONDS)
