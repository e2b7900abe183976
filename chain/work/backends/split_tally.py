"""The tally of the Numba back ends. It stays in the form that is hashed, a byte an entry."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chain.work.backends.compiling import inlined, kernel
from chain.work.numerics.arrays import Array
from chain.work.numerics.message_map import ENTRY
from chain.work.numerics.state import LARGE_ENTRY, CompactTally

_BLOCK = 256


@dataclass(frozen=True, eq=False, slots=True)
class SplitTally:
    """A tally as two arrays of [parameters]: a byte for each entry, and an int32 for those beyond 127."""

    small: NDArray[np.int8]
    # As long as `small`, but only written or read where that holds LARGE_ENTRY.
    wide: NDArray[np.int32]

    @classmethod
    def from_compact(cls, compact: CompactTally) -> "SplitTally":
        small, large = compact
        wide = np.empty(len(small), np.int32)
        if len(large):
            wide[small == LARGE_ENTRY] = large
        return cls(small.copy(), wide)

    def compact(self) -> CompactTally:
        large = np.empty(len(self.small), np.int32)
        return self.small, large[: _gather_large(self.small, self.wide, large)]

    def expand(self) -> NDArray[np.int32]:
        entries = np.empty(len(self.small), np.int32)
        _expand(self.small, self.wide, entries)
        return entries

    def add_votes(self, message_map: bytes) -> None:
        _add_votes(self.small, self.wide, np.frombuffer(message_map, ENTRY))


@inlined
def read_entry(small: Array, wide: Array, index: Array) -> np.int32:
    return np.int32(wide[index] if small[index] == LARGE_ENTRY else small[index])


@kernel
def _expand(small: Array, wide: Array, out: Array) -> None:
    for i in range(len(small)):
        out[i] = read_entry(small, wide, i)


@kernel
def _gather_large(small: Array, wide: Array, out: Array) -> int:
    """Copy the large entries to the front of `out`, in order, and return how many there are."""
    count = 0
    for start in range(0, len(small), _BLOCK):
        # Unsigned indices spare Numba the test for negative ones, which keeps a loop from vectorising.
        block, has_large = range(np.uint64(start), np.uint64(min(start + _BLOCK, len(small)))), False
        for i in block:
            has_large |= small[i] == LARGE_ENTRY
        if has_large:
            for i in block:
                if small[i] == LARGE_ENTRY:
                    out[count] = wide[i]
                    count += 1
    return count


@kernel
def _add_votes(small: Array, wide: Array, entries: Array) -> None:
    """Add a message map's entries to the tally, moving each between `small` and `wide` as its size needs."""
    for entry in entries:
        index = entry & 0x7FFFFFFF
        if index >= len(small):
            raise IndexError("a message map was not checked")
        total = np.int32(read_entry(small, wide, index) + (entry >> 31) * 2 - 1)
        if LARGE_ENTRY < total < -LARGE_ENTRY:
            small[index] = total
        else:
            small[index], wide[index] = LARGE_ENTRY, total
