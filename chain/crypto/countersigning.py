"""One key, and one signature, for two groups that must both agree.

The joint key is `own + weight * notaries`, and a signature under it is the same sum of the two groups' own.
So checking both takes one pairing.
"""

from functools import lru_cache

from py_arkworks_bls12381 import G1Point, Scalar

from chain.crypto import bls
from chain.crypto.hashes import as_number, hash_of
from chain.crypto.threshold import add_keys


def compute_weight(own_key: bytes) -> int:
    """It depends on the key, or a group could choose `x - notaries` as its own, and sign alone with `x`."""
    return as_number(hash_of("countersignature", own_key)) % (bls.ORDER - 1) + 1


@lru_cache(maxsize=256)
def join_keys(own_key: bytes, notaries_key: bytes) -> bytes:
    return add_keys([own_key, _weigh(notaries_key, own_key)])


def _weigh(key: bytes, own_key: bytes) -> bytes:
    return (G1Point.from_compressed_bytes(key) * Scalar(compute_weight(own_key))).to_compressed_bytes()


def countersign(secret: int, own_key: bytes, message: bytes) -> bytes:
    """The notaries' part of a signature under the joint key. A share of their secret gives a share of it."""
    return bls.sign(secret * compute_weight(own_key) % bls.ORDER, message)


def is_countersignature(key: bytes, own_key: bytes, message: bytes, signature: bytes) -> bool:
    """Whether `countersign` made this with the secret of `key`."""
    return bls.verify(_weigh(key, own_key), message, signature)
