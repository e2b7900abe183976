"""Settings of a role's own process, which change its speed and its memory, and nothing else."""

import ctypes
import gc
import os
import sys
import zlib
from contextlib import suppress

import psutil

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_KEPT_BYTES = 64 << 20
_LARGEST_HEAP_BLOCK_BYTES = 32 << 20
# A step this long has computed something large, such as a graph's iteration.
_LONG_STEP_SECONDS = 0.1
_TRIM_INTERVAL_SECONDS = 4.0
# After a trim the next step must fault its memory in again, so only one long step in so many may pay for it.
_STEPS_BETWEEN_TRIMS = 8


def tune_process() -> None:
    # Records hold no cycles, so frequent collections would only walk a long history again and again.
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)
    # glibc would hand each iteration's large arrays back to the kernel, and fault them in again for the next.
    with suppress(OSError, AttributeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK_BYTES)
        set_option(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        set_option(_M_TOP_PAD, _KEPT_BYTES)


def confine_process(cores: int, site: str) -> None:
    """Keep this process to some of the machine's cores. All nodes of one site choose the same ones."""
    allowed = sorted(os.sched_getaffinity(0))
    # Two sites on one machine should not always crowd onto its first cores.
    first = zlib.crc32(os.fsencode(site)) % len(allowed)
    chosen = (allowed[first:] + allowed[:first])[:cores]
    # Each thread has its own affinity, and a new thread takes that of its maker.
    for thread in psutil.Process().threads():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, chosen)
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        given = os.environ.get(variable, "")
        os.environ[variable] = str(min(int(given), len(chosen)) if given.isdecimal() else len(chosen))
    if (torch := sys.modules.get("torch")) and torch.get_num_threads() > len(chosen):
        torch.set_num_threads(len(chosen))


def release_memory() -> None:
    """Hand freed memory back to the system. glibc keeps what lies between blocks that are still in use."""
    gc.collect()
    _trim_heap()


def _trim_heap() -> None:
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


class HeapTrimmer:
    """Decides when a role hands its freed memory back.

    A graph's longest batch may need five times the memory of a usual one. Every role that ever computed it
    would keep that much, and a verifier would do so while it only waits.
    """

    def __init__(self, now_seconds: float) -> None:
        self._trimmed_at, self._longest_seconds = now_seconds, 0.0

    def note_step(self, now_seconds: float, step_seconds: float, is_resting: bool) -> bool:
        """Returns whether it trimmed."""
        longest = self._longest_seconds = max(self._longest_seconds, step_seconds)
        interval = max(_TRIM_INTERVAL_SECONDS, _STEPS_BETWEEN_TRIMS * longest)
        is_due = now_seconds >= self._trimmed_at + interval or (is_resting and longest >= _LONG_STEP_SECONDS)
        if is_due:
            _trim_heap()
            self._trimmed_at, self._longest_seconds = now_seconds, 0.0
        return is_due
