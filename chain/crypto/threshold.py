"""Threshold BLS: Shamir shares of a key, and signatures put together from any `t` of them."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from py_arkworks_bls12381 import G1Point, G2Point, Scalar

from chain.crypto.bls import ORDER
from chain.errors import Invalid, Reason, require

Point = TypeVar("Point", G1Point, G2Point)


def compute_threshold(members: int) -> int:
    return -(-2 * members // 3)


def evaluate_secret(coefficients: Sequence[int], rank: int) -> int:
    """The share of the member with this rank. Rank 0 gets the value at 1, since the value at 0 is the key."""
    value = 0
    for coefficient in reversed(coefficients):
        value = (value * (rank + 1) + coefficient) % ORDER
    return value


def evaluate_public(commitments: Sequence[bytes], rank: int) -> bytes:
    """The public key of that member's share."""
    value = G1Point.identity()
    for commitment in reversed(commitments):
        value = value * Scalar(rank + 1) + _key_point(commitment)
    return value.to_compressed_bytes()


def add_keys(keys: Sequence[bytes]) -> bytes:
    return sum(map(_key_point, keys), G1Point.identity()).to_compressed_bytes()


def combine(shares: Mapping[int, bytes], threshold: int) -> bytes:
    """Interpolate signature shares, given by rank, at zero."""
    require(len(shares) >= threshold, Reason.TOO_FEW_SHARES)
    ranks = sorted(shares)[:threshold]
    return add_signatures([shares[rank] for rank in ranks], [_lagrange_at_zero(it, ranks) for it in ranks])


def add_signatures(signatures: Sequence[bytes], weights: Sequence[int] | None = None) -> bytes:
    require(signatures, Reason.TOO_FEW_SHARES)
    total = G2Point.identity()
    for signature, weight in zip(signatures, weights or [1] * len(signatures), strict=True):
        total = total + _parse_point(G2Point, signature, Reason.BAD_SIGNATURE) * Scalar(weight)
    return total.to_compressed_bytes()


def _lagrange_at_zero(rank: int, ranks: Sequence[int]) -> int:
    weight = 1
    for other in ranks:
        if other != rank:
            weight = weight * (other + 1) * pow(other - rank, -1, ORDER) % ORDER
    return weight


def _key_point(key: bytes) -> G1Point:
    return _parse_point(G1Point, key, Reason.BAD_KEY)


def _parse_point(group: type[Point], data: bytes, reason: Reason) -> Point:
    try:
        point = group.from_compressed_bytes(data)
    except ValueError:
        raise Invalid(reason) from None
    # The library takes any bytes with the infinity flag for the identity.
    require(point.to_compressed_bytes() == data, reason)
    return point
