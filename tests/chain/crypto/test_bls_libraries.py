"""Nodes with different libraries share one chain, so a single verdict that differed would split it."""

from random import Random

import pytest

from chain.crypto.bls import ORDER
from chain.crypto.bls_libraries import Arkworks, Blspy

pytest.importorskip("blspy")

LIBRARIES = (Blspy(), Arkworks())
# The curve's parameter gives the modulus of its field.
Z = -0xD201000000010000
MODULUS = (Z - 1) ** 2 * ORDER // 3 + Z


def list_spellings(point):
    """The point, and bytes near it: other flags, other lengths, and coordinates that are not reduced."""
    random, size = Random(point), len(point)
    yield from (b"", point[:-1], point + b"\0", point * 2)
    for tail in (point[1:], bytes(size - 1), bytes(size - 2) + b"\1"):
        yield from (bytes([first]) + tail for first in range(256))
    for start in range(0, size, 48):
        for added in (MODULUS, 1 << 381, 1 << 382, 1 << 383):
            number = (int.from_bytes(point[start : start + 48], "big") + added) % (1 << 384)
            yield point[:start] + number.to_bytes(48, "big") + point[start + 48 :]
    # About half of these are on the curve, and outside the group.
    yield from (point[:-4] + random.randbytes(4) for _ in range(20))


def accepts(parse, data):
    try:
        parse(data)
    except ValueError:
        return False
    return True


@pytest.mark.parametrize("parser", ["parse_key", "parse_signature"])
def test_both_accept_only_a_point_its_negative_and_the_identity(parser):
    # These have coordinates so small that adding the modulus leaves the flags as they are.
    point = LIBRARIES[0].public_key(2) if parser == "parse_key" else LIBRARIES[0].sign(1, b"")
    assert point[0] & 0x1F < 6
    expected = {point, bytes([point[0] ^ 0x20]) + point[1:], b"\xc0" + bytes(len(point) - 1)}
    for library in LIBRARIES:
        assert {it for it in list_spellings(point) if accepts(getattr(library, parser), it)} == expected


@pytest.mark.parametrize("secret", [1, ORDER - 1, ORDER // 3])
@pytest.mark.parametrize("message", [b"", b"\0", bytes(range(256)) * 300], ids=len)
def test_both_sign_and_judge_alike(secret, message):
    ((key, signature),) = {(it.public_key(secret), it.sign(secret, message)) for it in LIBRARIES}
    for library in LIBRARIES:
        parsed_key, right = library.parse_key(key), library.parse_signature(signature)
        signatures = (right, library.negate(right), right + library.negate(right))
        assert [library.verify(parsed_key, message, it) for it in signatures] == [True, False, False]
        assert not library.verify(parsed_key, message + b"\0", right)
