"""A systematic Reed-Solomon code over GF(256).

The bytes at one offset of `k` blocks are the values of one polynomial of degree below `k`, and shard `n` is
its value at point `n`. The first `k` shards are the blocks themselves, and any `k` shards give all others.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

# Stored shards depend on the field's modulus, x^8 + x^4 + x^3 + x^2 + 1, and on the order of the points.
_MODULUS = 0x11D
# A piece of each shard at a time, so that the sum stays in the processor's cache.
_PIECE_BYTES = 1 << 17


def _list_powers() -> list[int]:
    """The powers of x, which are all of the field but 0."""
    powers = [1]
    while len(powers) < 255:
        doubled = powers[-1] << 1
        powers.append(doubled ^ _MODULUS if doubled > 255 else doubled)
    return powers


_POWERS = _list_powers()
_LOGARITHMS = {power: exponent for exponent, power in enumerate(_POWERS)}
_POINTS = (0, *_POWERS)
MAX_SHARDS = len(_POINTS)


def derive_shard(shards: Mapping[int, bytes], number: int) -> bytes:
    """One shard from `k` others of equal length, by Lagrange interpolation. Adding in this field is XOR."""
    if number in shards:
        return shards[number]
    points, target = [_POINTS[it] for it in shards], _POINTS[number]
    tables = [_tabulate_products(_compute_log_weight(point, points, target)) for point in points]
    total = np.zeros(len(next(iter(shards.values()))), np.uint8)
    for start in range(0, len(total), _PIECE_BYTES):
        piece = slice(start, start + _PIECE_BYTES)
        for shard, table in zip(shards.values(), tables, strict=True):
            total[piece] ^= np.frombuffer(shard[piece].translate(table), np.uint8)
    return total.tobytes()


def _compute_log_weight(point: int, points: list[int], target: int) -> int:
    """The logarithm, at `target`, of the polynomial that is 1 at `point` and 0 at the other points."""
    others = (other for other in points if other != point)
    return sum(_LOGARITHMS[target ^ other] - _LOGARITHMS[point ^ other] for other in others) % 255


@cache
def _tabulate_products(exponent: int) -> bytes:
    """Each byte times this power of x."""
    return bytes([0, *(_POWERS[(_LOGARITHMS[byte] + exponent) % 255] for byte in range(1, 256))])
