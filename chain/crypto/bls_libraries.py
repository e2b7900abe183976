"""The two libraries that can compute BLS signatures. They give the same bytes and the same verdicts.

blspy is faster, but has no wheel from Python 3.13 on. Arkworks, which the DKG needs anyway, stands in there.
"""

from typing import Any, Protocol, TypeVar

from py_arkworks_bls12381 import GT, G1Point, G2Point, Scalar

_CIPHERSUITE = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_"

# A point of whichever library parsed it. Both add points with `+`.
Point = Any
P = TypeVar("P", G1Point, G2Point)


class BlsLibrary(Protocol):
    """What `bls.py` needs of a library. Parsing raises ValueError unless the bytes are a group element's."""

    def public_key(self, secret: int) -> bytes: ...

    def sign(self, secret: int, message: bytes) -> bytes: ...

    def parse_key(self, key: bytes) -> Point: ...

    def parse_signature(self, signature: bytes) -> Point: ...

    def verify(self, key: Point, message: bytes, signature: Point) -> bool: ...

    def negate(self, signature: Point) -> Point: ...

    def compress(self, signature: Point) -> bytes: ...


class Blspy:
    """Chia's binding of blst."""

    def __init__(self) -> None:
        import blspy

        self._blspy = blspy

    def _make_private_key(self, secret: int) -> Any:
        return self._blspy.PrivateKey.from_bytes(secret.to_bytes(32, "big"))

    def public_key(self, secret: int) -> bytes:
        return bytes(self._make_private_key(secret).get_g1())

    def sign(self, secret: int, message: bytes) -> bytes:
        return bytes(self._blspy.PopSchemeMPL.sign(self._make_private_key(secret), message))

    def parse_key(self, key: bytes) -> Point:
        return self._parse(self._blspy.G1Element, key)

    def parse_signature(self, signature: bytes) -> Point:
        return self._parse(self._blspy.G2Element, signature)

    def _parse(self, group: Any, data: bytes) -> Point:
        try:
            return group.from_bytes(data)
        except RuntimeError as error:
            raise ValueError(str(error)) from None

    def verify(self, key: Point, message: bytes, signature: Point) -> bool:
        return bool(self._blspy.PopSchemeMPL.verify(key, message, signature))

    def negate(self, signature: Point) -> Point:
        return signature.negate()

    def compress(self, signature: Point) -> bytes:
        return bytes(signature)


class Arkworks:
    """The same scheme, from the curve's own operations."""

    def public_key(self, secret: int) -> bytes:
        return (G1Point() * Scalar(secret)).to_compressed_bytes()

    def sign(self, secret: int, message: bytes) -> bytes:
        return self.compress(G2Point.hash_to_curve(message, _CIPHERSUITE) * Scalar(secret))

    def parse_key(self, key: bytes) -> G1Point:
        return parse_canonical(G1Point, key)

    def parse_signature(self, signature: bytes) -> G2Point:
        return parse_canonical(G2Point, signature)

    def verify(self, key: G1Point, message: bytes, signature: G2Point) -> bool:
        return GT.pairing_check([key, -G1Point()], [G2Point.hash_to_curve(message, _CIPHERSUITE), signature])

    def negate(self, signature: G2Point) -> G2Point:
        return -signature

    def compress(self, signature: G2Point) -> bytes:
        return signature.to_compressed_bytes()


def parse_canonical(group: type[P], data: bytes) -> P:
    """Arkworks reads any bytes with the infinity flag as the identity, and blspy only one spelling of it."""
    point = group.from_compressed_bytes(data)
    if point.to_compressed_bytes() != data:
        raise ValueError("not the point's own encoding")
    return point


def choose_library() -> BlsLibrary:
    try:
        return Blspy()
    except ImportError:
        return Arkworks()
