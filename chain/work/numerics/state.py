"""What a miner carries from one iteration to the next, and how others see it."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from chain.codec import Hash, Record
from chain.crypto.hashes import hash_bulk, hash_of
from chain.errors import Reason, require

if TYPE_CHECKING:
    from chain.work.numerics.arrays import Array

# In a compact tally, this byte stands for an entry outside -127 to 127.
LARGE_ENTRY = -128
# A tally as it is hashed and sent: a byte for each entry, and then the large entries in order.
CompactTally = tuple[NDArray[np.int8], NDArray[np.int32]]
_EMPTY_DIGEST = hash_bulk(b"")


class StateHashes(Record, frozen=True):
    """The hashes that a miner announces of its state, and that a replay must reproduce."""

    # The hash of the tally, which decides the weights.
    weights: Hash
    # The hash of the residual's digest. The digest itself stays secret: it goes into the nonce precursor.
    residual: Hash
    optimizer: Hash


class StateBytes(Record, frozen=True):
    """A miner's state in the form that is stored or sent to a verifier. All numbers are little-endian."""

    # The compact tally: an int8 for each entry, and then an int32 for each large one.
    tally: bytes
    # float32.
    residual: bytes
    # A 64-bit step count, and then the averages in float32.
    optimizer: bytes


@dataclass(eq=False)
class MinerState:
    """All that a miner carries between iterations: its copy of the model, its residual and its optimiser.

    Only an Engine looks inside. The arrays live on its back end's device.
    """

    # For each weight, the sum of the votes applied so far, in whatever form the back end's `load_tally`
    # gives. The model is `initial weights - learning_rate * tau * tally`.
    tally: "Array"
    # float32 [parameters]: the part of this miner's updates that no message has carried yet.
    residual: "Array"
    # [averages that the optimiser keeps, parameters]
    averages: "Array"
    # The optimiser's count of steps.
    steps: int


def view_bytes(values: NDArray[np.generic]) -> memoryview:
    """An array's little-endian bytes, without a copy where it already lies that way."""
    little_endian = values if sys.byteorder == "little" else values.astype(values.dtype.newbyteorder("<"))
    return little_endian.ravel().view(np.uint8).data


def digest_array(values: NDArray[np.generic]) -> bytes:
    return hash_bulk(view_bytes(values)) if values.size else _EMPTY_DIGEST


def compact_tally(tally: NDArray[np.int32]) -> CompactTally:
    """A byte for each entry, and in order the few entries that need more. It is a quarter as much to hash."""
    is_large = _is_large(tally)
    small = tally.astype(np.int8)
    small[is_large] = LARGE_ENTRY
    return small, tally[is_large]


def expand_tally(compact: CompactTally) -> NDArray[np.int32]:
    small, large = compact
    tally = small.astype(np.int32)
    tally[small == LARGE_ENTRY] = large
    return tally


def _is_large(entries: NDArray[np.int32]) -> NDArray[np.bool_]:
    return (entries <= LARGE_ENTRY) | (entries >= -LARGE_ENTRY)


def encode_tally(compact: CompactTally) -> bytes:
    return b"".join([view_bytes(compact[0]), view_bytes(compact[1])])


def decode_compact_tally(data: bytes, count: int) -> CompactTally:
    """Read a tally of `count` entries.

    Only the encoding that `encode_tally` gives is accepted, so that one tally cannot have two hashes.
    """
    require(len(data) >= count, Reason.BAD_STATE, "its sizes do not fit the model")
    small = np.frombuffer(data, np.int8, count)
    fits = len(data) == count + 4 * np.count_nonzero(small == LARGE_ENTRY)
    require(fits, Reason.BAD_STATE, "its tally does not hold one large entry for each marker")
    large = np.frombuffer(data, "<i4", offset=count)
    require(_is_large(large).all(), Reason.BAD_STATE, "its tally holds a small entry among the large ones")
    return small, large


def hash_tally(tally: NDArray[np.int32]) -> bytes:
    """The hash of the weights that a tally gives, as a miner announces it."""
    return hash_compact_tally(compact_tally(tally))


def hash_compact_tally(compact: CompactTally) -> bytes:
    small, large = compact
    return hash_of("tally", digest_array(small), digest_array(large))
