"""The message map of the paper's "Training": the weights that an iteration votes to move, and which way.

An entry is 4 little-endian bytes, and entries ascend by index. The top bit is 1 where the residual passed
+tau and 0 where it passed -tau. The other 31 bits are the index.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.errors import Reason, require

ENTRY = np.dtype("<u4")
POSITIVE = np.uint32(1 << 31)
INDEX_MASK = np.uint32((1 << 31) - 1)


def pack_message_map(indices: NDArray[Any], is_positive: NDArray[np.bool_]) -> bytes:
    return (indices.astype(np.uint32) | is_positive * POSITIVE).astype(ENTRY, copy=False).tobytes()


def unpack_message_map(data: bytes) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
    """The indices, and +1 or -1 for each."""
    entries = np.frombuffer(data, ENTRY)
    return (entries & INDEX_MASK).astype(np.intp), (entries >> 31).view(np.int32) * 2 - 1


def check_message_map(data: bytes, parameter_count: int) -> None:
    """Refuse a malformed map. Indices must strictly ascend, so that no message votes twice on one weight."""
    require(len(data) % ENTRY.itemsize == 0, Reason.BAD_MESSAGE_MAP, "it ends inside an entry")
    if not data:
        return
    indices = np.frombuffer(data, ENTRY) & INDEX_MASK
    require(int(indices[-1]) < parameter_count, Reason.BAD_MESSAGE_MAP, "an index lies outside the model")
    disorder = np.count_nonzero(indices[1:] <= indices[:-1])
    require(disorder == 0, Reason.BAD_MESSAGE_MAP, "the indices do not ascend")


def add_to_tally(tally: NDArray[np.int32], data: bytes, sign: int = 1) -> None:
    """Apply a checked map. A `sign` of -1 takes it out again."""
    indices, votes = unpack_message_map(data)
    np.add.at(tally, indices, votes if sign == 1 else votes * np.int32(sign))
