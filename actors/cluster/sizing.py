"""How large an embedded Ray is made, and whether this machine or container can hold it."""

import math

from actors.cluster.errors import UnsuitableClusterError
from actors.runtime.memory import Memory

_MIB, _GIB = 1 << 20, 1 << 30
# What a network adds to the program that starts it, with room to compile kernels and to keep its code cached.
_RAY_BYTES = 1_280 * _MIB
_FORKED_NODE_BYTES = 48 * _MIB
# A worker that is not a fork shares no imports with the others.
_UNFORKED_NODE_BYTES = 112 * _MIB
_MIN_STORE_BYTES, _MAX_STORE_BYTES = 80 * _MIB, 2 * _GIB


def check_room(memory: Memory, nodes: int, is_forked: bool) -> None:
    """Refuse before anything starts. Later, the kernel would kill nodes at random and without a word."""
    needed_bytes = _RAY_BYTES + nodes * (_FORKED_NODE_BYTES if is_forked else _UNFORKED_NODE_BYTES)
    if needed_bytes > memory.free_bytes:
        needed, free, limit = needed_bytes / _GIB, memory.free_bytes / _GIB, memory.limit_bytes / _GIB
        raise UnsuitableClusterError(
            f"a network of {nodes} nodes needs about {needed:.1f} GiB of free memory, and this machine or "
            f"container has {free:.1f} of its {limit:.1f} GiB free; "
            f"give it {math.ceil(limit - free + needed)} GiB, end other programs, or ask for fewer miners"
        )


def size_object_store(memory: Memory) -> int:
    return min(max(memory.limit_bytes // 8, _MIN_STORE_BYTES), _MAX_STORE_BYTES)
