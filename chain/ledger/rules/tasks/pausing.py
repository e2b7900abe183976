"""Workers who cannot reach each other pause the task, so that a network attack costs them nothing.

This is the paper's "DOS attacks". Each worker votes with CONSIDER_PAUSE, and once a majority has, any of them
posts PAUSE. Resuming works the same way.
"""

from msgspec.structs import replace

from chain.errors import Reason, require
from chain.ledger.state.ledger import Ledger
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import ConsiderPause, ConsiderResume, Pause, Resume
from chain.params import Params


def list_considering(params: Params, task: TaskRecord, clock_ms: int) -> list[bytes]:
    """The workers whose vote to pause or resume has not lapsed."""
    return [node for node, since_ms in task.considering if clock_ms < since_ms + params.step_timeout_ms]


def has_majority(params: Params, task: TaskRecord, clock_ms: int) -> bool:
    workers = set(task.list_workers())
    return 2 * len(workers.intersection(list_considering(params, task, clock_ms))) > len(workers)


def _load(ledger: Ledger, worker: bytes, task_id: bytes, pauses: int, is_paused: bool) -> TaskRecord:
    task = ledger.load_task(task_id, "training")
    require(worker in task.list_workers(), Reason.NOT_A_MEMBER)
    require((task.pauses, task.is_paused) == (pauses, is_paused), Reason.WRONG_PHASE)
    return task


def process_consideration(ledger: Ledger, worker: bytes, posted: ConsiderPause | ConsiderResume) -> None:
    task = _load(ledger, worker, posted.task, posted.pauses, isinstance(posted, ConsiderResume))
    clock_ms = ledger.head.clock_ms
    require(worker not in list_considering(ledger.params, task, clock_ms), Reason.DUPLICATE)
    # It names the clock, so nobody can post it again in the worker's name once it has lapsed.
    is_fresh = posted.clock_ms <= clock_ms < posted.clock_ms + ledger.params.step_timeout_ms
    require(is_fresh, Reason.STALE_MOTION)
    considering = {**dict(task.considering), worker: posted.clock_ms}
    ledger.save_task(replace(task, considering=tuple(considering.items())))


def process_switch(ledger: Ledger, worker: bytes, posted: Pause | Resume) -> None:
    task = _load(ledger, worker, posted.task, posted.pauses, isinstance(posted, Resume))
    require(has_majority(ledger.params, task, ledger.head.clock_ms), Reason.TOO_FEW_VOTES)
    is_paused = not task.is_paused
    # Pauses are limited, or workers could keep a client's fee locked for ever.
    require(not is_paused or task.pauses < ledger.params.max_pauses, Reason.WRONG_PHASE, "too many pauses")
    task = replace(task, is_paused=is_paused, pauses=task.pauses + is_paused, considering=())
    ledger.save_task(replace(task, progress_ms=ledger.head.clock_ms))
