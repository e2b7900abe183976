"""What a miner carries from one iteration to the next, and how others see it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from chain.codec import Hash, Record
from chain.crypto.hashes import hash_bulk, hash_of

if TYPE_CHECKING:
    from chain.work.backends.arrays import Array, Arrays

# In a compact tally, this byte stands for an entry outside -127 to 127.
LARGE_ENTRY = -128
CompactTally = tuple[NDArray[np.int8], NDArray[np.int32]]


class StateHashes(Record, frozen=True):
    weights: Hash
    # The hash of the residual's digest. The digest itself stays secret: it goes into the nonce precursor.
    residual: Hash
    optimizer: Hash


class StateBytes(Record, frozen=True):
    """Little-endian: int32, float32, and a 64-bit step count followed by float32 averages."""

    tally: bytes
    residual: bytes
    optimizer: bytes


@dataclass(eq=False)
class State:
    """Only an Engine looks inside. The arrays live on its back end's device."""

    arrays: "Arrays"
    tally: "Array"
    residual: "Array"
    # [averages that the optimiser keeps, parameters]
    averages: "Array"
    steps: int

    def copy(self) -> "State":
        copy = self.arrays.copy
        return State(self.arrays, copy(self.tally), copy(self.residual), copy(self.averages), self.steps)


def digest_array(values: NDArray[np.generic]) -> bytes:
    little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return hash_bulk(little_endian.reshape(-1).view(np.uint8).data)


def compact_tally(tally: NDArray[np.int32]) -> CompactTally:
    """A byte for each entry, and in order the few entries that need more. It is a quarter as much to hash."""
    is_large = (tally <= LARGE_ENTRY) | (tally >= -LARGE_ENTRY)
    small = tally.astype(np.int8)
    small[is_large] = LARGE_ENTRY
    return small, tally[is_large]


def hash_compact_tally(compact: CompactTally) -> bytes:
    small, large = compact
    return hash_of("tally", digest_array(small), digest_array(large))


def hash_tally(tally: NDArray[np.int32]) -> bytes:
    return hash_compact_tally(compact_tally(tally))
