"""Settings of a role's own process, which change its speed and nothing else."""

import ctypes
import gc
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_KEPT_BYTES = 64 << 20
_LARGEST_HEAP_BLOCK_BYTES = 32 << 20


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


def release_memory() -> None:
    """Hand freed memory back to the system. glibc keeps what lies between blocks that are still in use."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
