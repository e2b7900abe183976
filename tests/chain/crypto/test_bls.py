import pytest

from chain.crypto import bls
from chain.crypto.bls import add_signatures
from chain.crypto.bls_libraries import Arkworks, Blspy
from chain.crypto.threshold import add_keys
from chain.errors import Invalid, Reason
from tests.chain.crypto.vectors import for_each_vector

VECTORS = "bls12-381.json"


@pytest.fixture(autouse=True, params=[Blspy, Arkworks])
def each_library(request, monkeypatch):
    if request.param is Blspy:
        pytest.importorskip("blspy")
    monkeypatch.setattr(bls, "_LIBRARY", request.param())
    caches = (bls.parse_key, bls.parse_signature, bls.verify)
    for cached in caches:
        cached.cache_clear()
    yield
    for cached in caches:
        cached.cache_clear()


def unhex(text):
    return bytes.fromhex(text.removeprefix("0x"))


@for_each_vector(VECTORS, "sign")
def test_sign(case):
    secret, message = int(case["input"]["privkey"], 16), unhex(case["input"]["message"])
    if case["output"] is None:
        with pytest.raises(Invalid, match="bad key"):
            bls.sign(secret, message)
    else:
        assert bls.sign(secret, message) == unhex(case["output"])


@for_each_vector(VECTORS, "verify")
def test_verify(case):
    key, message, signature = (unhex(case["input"][name]) for name in ("pubkey", "message", "signature"))
    assert bls.verify(key, message, signature) is case["output"]


@for_each_vector(VECTORS, "aggregate")
def test_aggregate(case):
    signatures = [unhex(signature) for signature in case["input"]]
    if case["output"] is None:
        with pytest.raises(Invalid, match="too few shares"):
            add_signatures(signatures)
    else:
        assert add_signatures(signatures) == unhex(case["output"])


def is_accepted(add, point):
    try:
        add([point])
    except Invalid:
        return False
    return True


@for_each_vector(VECTORS, "deserialization_G1")
def test_both_libraries_parse_keys_alike(case):
    key = unhex(case["input"]["pubkey"])
    assert (bls.parse_key(key) is not None) is is_accepted(add_keys, key) is case["output"]


@for_each_vector(VECTORS, "deserialization_G2")
def test_both_libraries_parse_signatures_alike(case):
    signature = unhex(case["input"]["signature"])
    assert (bls.parse_signature(signature) is not None) is case["output"]
    assert is_accepted(add_signatures, signature) is case["output"]


def test_keys_and_signatures_add_as_their_secrets_do():
    assert add_keys([bls.public_key(5), bls.public_key(7)]) == bls.public_key(12)
    assert add_signatures([bls.sign(5, b"slot"), bls.sign(7, b"slot")]) == bls.sign(12, b"slot")
    assert add_signatures([bls.sign(5, b""), bls.sign(7, b"")], [6, -4]) == bls.sign(2, b"")
    assert add_signatures([bls.sign(5, b"")] * 2, [3, -3]) == b"\xc0" + bytes(95)


def test_the_identity_is_no_key():
    identity = add_keys([bls.public_key(5), bls.public_key(bls.ORDER - 5)])
    assert bls.parse_key(identity) is not None
    assert not bls.is_usable_key(identity)
    assert not bls.verify(identity, b"anything", b"\xc0" + bytes(95))


@pytest.mark.parametrize("secret", [0, bls.ORDER])
def test_secrets_out_of_range(secret):
    with pytest.raises(Invalid) as caught:
        bls.public_key(secret)
    assert caught.value.reason is Reason.BAD_KEY
