"""Replaying a run's miners side by side, one to a core.

Threads suffice, since the kernels release the GIL and each thread has an engine of its own. They share the
data and the history, and ask nothing of the script or notebook that calls the audit.
"""

import ctypes
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

from actors.runtime.cores import count_cores
from actors.runtime.memory import measure_memory
from chain.task.audit.full_audit import RunReplay, replay_in_turn
from chain.task.spec.definition import TaskDefinition
from chain.work import warm_up
from pouw_ray.task.memory import estimate_worker_memory

# With fewer operations in each layer or node of a forward pass, threads mostly wait for the GIL.
_LEAST_NODE_OPERATIONS = 10**7
# Less work than this for the other threads would not repay their engines.
_LEAST_SHARED_OPERATIONS = 10**10
# The estimate of a thread's memory is rough, and an audit that fits on one core must not be killed on many.
_SHARE_OF_FREE_MEMORY = 0.6


def replay_miners(replay: RunReplay, on_iteration: Callable[[], object]) -> None:
    threads = count_threads(replay.archive.assignment.definition, [len(it) for it in replay.miners])
    if threads > 1:
        ThreadedReplay(replay).run(threads, on_iteration)
    else:
        replay_in_turn(replay, on_iteration)


def count_threads(definition: TaskDefinition, iterations: list[int]) -> int:
    """For miners with so many `iterations` each."""
    config, model = definition.config, definition.config.graph_model
    nodes = len(model.checked_graph.nodes if model else config.layers)
    step_rows = min(config.step_rows or definition.batch_size, definition.batch_size)
    step_operations = (
        model.costs.inference_operations(step_rows, model.max_length)
        if model
        else step_rows * config.row_operations
    )
    shared_steps = (sum(iterations) - max(iterations, default=0)) * definition.batch_size // step_rows
    if (
        step_operations < nodes * _LEAST_NODE_OPERATIONS
        or shared_steps * step_operations < _LEAST_SHARED_OPERATIONS
        # NumPy's kernels hold the GIL too often, and threads would share one GPU and its memory.
        or not warm_up(config).startswith("cpu")
    ):
        return 1
    # Each engine packs the frozen weights for itself, in up to two bytes each and for both directions.
    thread_bytes = estimate_worker_memory(definition) + (4 * model.costs.frozen_count if model else 0)
    room = int(_SHARE_OF_FREE_MEMORY * measure_memory().free_bytes) // thread_bytes
    return max(min(count_cores(), sum(map(bool, iterations)), room), 1)


class ThreadedReplay:
    """Raises what a replay in turn would: the first fault of the first miner that has one."""

    def __init__(self, replay: RunReplay) -> None:
        self._replay = replay
        self._waiting = deque(miner for miner, iterations in enumerate(replay.miners) if iterations)
        # A miner's number, with None for a true iteration, or else the error that ended its replay.
        self._reports: SimpleQueue[tuple[int, BaseException | None]] = SimpleQueue()
        # Only the miners before this one still matter.
        self._cutoff = len(replay.miners)

    def run(self, threads: int, on_iteration: Callable[[], object]) -> None:
        """`on_iteration` is called on this thread. No other outlives the call, however it ends."""
        workers = [threading.Thread(target=self._work, name="audit") for _ in range(threads)]
        try:
            for worker in workers:
                worker.start()
            self._follow(on_iteration)
        except BaseException:
            self._cutoff = 0
            for worker in workers:
                _interrupt(worker)
            raise
        finally:
            for worker in filter(threading.Thread.is_alive, workers):
                worker.join()

    def _follow(self, on_iteration: Callable[[], object]) -> None:
        left, fault = [len(it) for it in self._replay.miners], None
        # A fault stands only once every earlier miner has passed.
        while any(left[: self._cutoff]):
            miner, error = self._reports.get()
            if miner >= self._cutoff:
                continue
            if error is None:
                left[miner] -= 1
                on_iteration()
            else:
                self._cutoff, fault = miner, error
        if fault is not None:
            raise fault

    def _work(self) -> None:
        run = None
        while (miner := self._take_miner()) is not None:
            try:
                run = run or self._replay.open_run()
                for _ in self._replay.replay_miner(run, miner):
                    self._reports.put((miner, None))
                    if miner >= self._cutoff:
                        return
            except BaseException as error:
                # Earlier miners have all been taken, and later ones no longer matter.
                self._reports.put((miner, error))
                return

    def _take_miner(self) -> int | None:
        with suppress(IndexError):
            if (miner := self._waiting.popleft()) < self._cutoff:
                return miner
        return None


def _interrupt(thread: threading.Thread) -> None:
    """Stop it after its current kernel, as Ctrl-C stops the main thread. An iteration may take minutes."""
    if thread.is_alive() and thread.ident:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit))
