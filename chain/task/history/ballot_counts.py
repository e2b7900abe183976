"""What the supervisors' ballots add to the work log: the counts by which they are paid, and the time."""

from collections import Counter
from collections.abc import Mapping
from statistics import median_low

from chain.task.history.events import BallotStub
from chain.task.history.task_state import TaskState


def count_ballots(task_state: TaskState, stubs: Mapping[bytes, BallotStub]) -> TaskState:
    """Count one slot's ballots. Their median sets the clock, so that one liar cannot move it."""
    log = task_state.work_log
    if log is None or not stubs:
        return task_state
    return task_state.with_work(
        balloted_slots=log.balloted_slots + 1,
        ballots=tuple(sorted((Counter(dict(log.ballots)) + Counter(stubs.keys())).items())),
        first_ms=log.first_ms or median_low(stub.first_ms for stub in stubs.values()),
        last_ms=max(log.last_ms, median_low(stub.last_ms for stub in stubs.values())),
    )
