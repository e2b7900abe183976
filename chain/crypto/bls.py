"""BLS12-381 signatures in the proof-of-possession ciphersuite, and the VRF that they give."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated

from msgspec import Meta

from chain.crypto.bls_libraries import Point, choose_library
from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require

ORDER = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001

BlsKey = Annotated[bytes, Meta(min_length=48, max_length=48)]
BlsSignature = Annotated[bytes, Meta(min_length=96, max_length=96)]

_LIBRARY = choose_library()
# The only encodings of the groups' identities that parse.
_IDENTITY_KEY = b"\xc0" + bytes(47)
_IDENTITY_SIGNATURE = b"\xc0" + bytes(95)


def _check_secret(secret: int) -> int:
    require(0 < secret < ORDER, Reason.BAD_KEY, "a BLS secret lies between 0 and the group order")
    return secret


def public_key(secret: int) -> bytes:
    return _LIBRARY.public_key(_check_secret(secret))


def sign(secret: int, message: bytes) -> bytes:
    return _LIBRARY.sign(_check_secret(secret), message)


# Cached, because one group key signs every slot of a task.
@lru_cache(maxsize=256)
def parse_key(key: bytes) -> Point | None:
    """The point that `key` encodes, if it is in the group."""
    try:
        return _LIBRARY.parse_key(key)
    except ValueError:
        return None


# Cached, because parsing takes a square root and a check of the subgroup, and a beacon is parsed many times.
@lru_cache(maxsize=256)
def parse_signature(signature: bytes) -> Point | None:
    try:
        return _LIBRARY.parse_signature(signature)
    except ValueError:
        return None


def is_usable_key(key: bytes) -> bool:
    """Whether a key is in the group and is not its identity, under which one signature fits every message."""
    return parse_key(key) is not None and key != _IDENTITY_KEY


# Cached, because a pairing costs more than an iteration, and a slot is checked again with all that cites it.
@lru_cache(maxsize=1_024)
def verify(key: bytes, message: bytes, signature: bytes) -> bool:
    key_point, signature_point = parse_key(key), parse_signature(signature)
    if key_point is None or signature_point is None or key == _IDENTITY_KEY:
        return False
    return _LIBRARY.verify(key_point, message, signature_point)


def add_signatures(signatures: Sequence[bytes], weights: Sequence[int] | None = None) -> bytes:
    """The sum of signatures, each times a whole weight that may be negative. Longer weights cost more."""
    require(signatures, Reason.TOO_FEW_SHARES)
    total = _LIBRARY.parse_signature(_IDENTITY_SIGNATURE)
    for signature, weight in zip(signatures, weights or [1] * len(signatures), strict=True):
        point = parse_signature(signature)
        if point is None:
            raise Invalid(Reason.BAD_SIGNATURE)
        point = _LIBRARY.negate(point) if weight < 0 else point
        for bit in reversed(f"{abs(weight):b}"):
            total, point = (total + point if bit == "1" else total), point + point
    return _LIBRARY.compress(total)


def vrf_output(proof: bytes) -> bytes:
    """The random value that a VRF proof stands for.

    The proof is a BLS signature. A key has only one valid signature for each message, so its owner cannot
    choose among outputs, and anyone can check the one there is.
    """
    return hash_of("vrf", proof)
