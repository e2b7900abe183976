"""Threshold BLS: Shamir shares of a key, and signatures put together from any `t` of them.

This is the paper's "Signing t-of-n transactions". A member's rank is its position in the committee, from 0.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache

from py_arkworks_bls12381 import G1Point, G2Point, Scalar

from chain.crypto.bls import ORDER, add_signatures
from chain.crypto.bls_libraries import parse_canonical
from chain.errors import Invalid, Reason, require


def compute_threshold(members: int) -> int:
    """Two thirds of the members, rounded up."""
    return -(-2 * members // 3)


def evaluate_secret(coefficients: Sequence[int], rank: int) -> int:
    """The share of the member with this rank. Rank 0 gets the value at 1, since the value at 0 is the key."""
    value = 0
    for coefficient in reversed(coefficients):
        value = (value * (rank + 1) + coefficient) % ORDER
    return value


def recover_secret(shares: Mapping[int, int]) -> int:
    """The secret behind these shares, given by rank. From too few, the result says nothing about it."""
    weights = {rank: _lagrange_at_zero(rank, list(shares)) for rank in shares}
    return (
        sum(shares[rank] * it.numerator * pow(it.denominator, -1, ORDER) for rank, it in weights.items())
        % ORDER
    )


def evaluate_public(commitments: Sequence[bytes], rank: int) -> bytes:
    """The public key of that member's share."""
    value = G1Point.identity()
    for commitment in reversed(commitments):
        value = value * Scalar(rank + 1) + _key_point(commitment)
    return value.to_compressed_bytes()


def add_keys(keys: Sequence[bytes]) -> bytes:
    return sum(map(_key_point, keys), G1Point.identity()).to_compressed_bytes()


def combine(shares: Mapping[int, bytes], threshold: int) -> bytes:
    """Make the group's signature from signature shares, given by rank, by interpolating them at zero."""
    require(len(shares) >= threshold, Reason.TOO_FEW_SHARES)
    return _interpolate(tuple(sorted(shares.items())[:threshold]))


@lru_cache(maxsize=16)
def _interpolate(shares: tuple[tuple[int, bytes], ...]) -> bytes:
    ranks = [rank for rank, _ in shares]
    # The weights are fractions of small numbers: only their common denominator takes a full multiplication.
    weights = [_lagrange_at_zero(rank, ranks) for rank in ranks]
    denominator = math.lcm(*(weight.denominator for weight in weights))
    total = add_signatures([share for _, share in shares], [int(it * denominator) for it in weights])
    if denominator == 1:
        return total
    point = G2Point.from_compressed_bytes_unchecked(total)
    return (point * Scalar(pow(denominator, -1, ORDER))).to_compressed_bytes()


def _lagrange_at_zero(rank: int, ranks: Sequence[int]) -> Fraction:
    return math.prod(
        (Fraction(other + 1, other - rank) for other in ranks if other != rank), start=Fraction(1)
    )


@lru_cache(maxsize=1_024)
def _key_point(key: bytes) -> G1Point:
    try:
        return parse_canonical(G1Point, key)
    except ValueError:
        raise Invalid(Reason.BAD_KEY) from None
