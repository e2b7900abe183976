"""Which entries a graph's dropout keeps: a keyed hash of each entry's position, cheap on any hardware."""

from typing import NamedTuple

import numpy as np
from blake3 import blake3

from chain.work.numerics.arrays import Array, ArrayPrimitives

# Odd multipliers, as int32: the golden ratio's, and the two of Chris Wellons's hash `lowbias32`.
_SPREAD, _FIRST_MIX, _SECOND_MIX = 0x9E3779B9 - (1 << 32), 0x7FEB352D, 0x846CA68B - (1 << 32)


class DropoutMask(NamedTuple):
    """Two int32 words of the key, the int32 hash up to which entries are dropped, and the others' gain."""

    first_word: int
    second_word: int
    threshold: int
    gain: float

    @classmethod
    def from_key(cls, key: bytes, rate: float) -> "DropoutMask":
        if not 0 < rate <= 1:
            raise ValueError(f"a dropout rate must be from 0 to 1, not {rate}")
        first, second = np.frombuffer(blake3(key).digest(length=8), "<i4").tolist()
        threshold = int(rate * ((1 << 32) - 1)) - (1 << 31)
        return cls(first, second, threshold, 1 / (1 - rate) if rate < 1 else 0.0)


def drop_entries(arrays: ArrayPrimitives, x: Array, positions: Array, mask: DropoutMask) -> Array:
    """`positions` are int32, whose products wrap around. Each `&` clears the sign that a shift drags in."""
    bits = positions * _SPREAD + mask.first_word
    bits = (bits ^ ((bits >> 16) & 0xFFFF)) * _FIRST_MIX + mask.second_word
    bits = (bits ^ ((bits >> 15) & 0x1FFFF)) * _SECOND_MIX
    return arrays.where(bits > mask.threshold, x * mask.gain, 0.0)
