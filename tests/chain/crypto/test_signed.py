"""Keys, ECDSA signatures and sealing."""

import pickle

import pytest
from coincurve import PublicKey
from msgspec.structs import replace

from chain.codec import Record
from chain.crypto import bls
from chain.crypto.hashes import hash_of, permutation, sha256
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from chain.errors import Invalid
from tests.chain.crypto.malleation import mirror

NETWORK = b"n" * 32
SENDER, RECIPIENT, SPY = (Keys(name) for name in (b"sender", b"recipient", b"spy"))


class Yes(Record, frozen=True, tag="yes"):
    number: int


class No(Record, frozen=True, tag="no"):
    number: int


def assert_refused(signed, network=NETWORK):
    with pytest.raises(Invalid, match="bad signature"):
        signed.check(network)


@pytest.mark.parametrize("number", range(8))
def test_a_signature_has_one_form(number):
    signed = sign(SENDER, NETWORK, Yes(number))
    signed.check(NETWORK)
    high, digest = mirror(signed.signature), sha256(NETWORK + signed.id)
    assert PublicKey.from_signature_and_message(high, digest, hasher=None).format() == SENDER.node
    assert_refused(replace(signed, signature=high))
    for recovery in set(range(256)) - {signed.signature[64]}:
        assert_refused(replace(signed, signature=signed.signature[:64] + bytes([recovery])))


def test_a_passed_check_vouches_for_nothing_else():
    signed = sign(SENDER, NETWORK, Yes(1))
    signed.check(NETWORK)
    assert_refused(signed, b"m" * 32)
    assert_refused(replace(signed, body=Yes(2)))
    assert_refused(replace(signed, body=No(1)))
    assert_refused(replace(signed, signer=SPY.node))


@pytest.mark.parametrize("signature", [bytes(65), b"\xff" * 32 + bytes(31) + b"\1\0", b"\1" * 32 + bytes(33)])
def test_numbers_out_of_range(signature):
    assert_refused(replace(sign(SENDER, NETWORK, Yes(1)), signature=signature))


def test_sealing():
    sealed = SENDER.encrypt_for(RECIPIENT.node, b"context", b"the secret")
    assert b"the secret" not in sealed
    assert RECIPIENT.decrypt_from(SENDER.node, b"context", sealed) == b"the secret"
    for opener, sender, context, data in [
        (SPY, SENDER.node, b"context", sealed),
        (RECIPIENT, SENDER.node, b"another", sealed),
        (RECIPIENT, SENDER.node, b"context", sealed[:-1] + bytes([sealed[-1] ^ 1])),
        (RECIPIENT, SENDER.node, b"context", b""),
        (RECIPIENT, bytes(33), b"context", sealed),
        (SENDER, RECIPIENT.node, b"context", sealed),
    ]:
        with pytest.raises(Invalid, match="bad ciphertext"):
            opener.decrypt_from(sender, context, data)


def test_the_vrf_is_bound_to_its_key_and_input():
    proof = SENDER.prove_vrf(b"draw")
    assert proof == Keys(b"sender").prove_vrf(b"draw")
    assert bls.verify(SENDER.vrf_key, b"draw", proof)
    assert not bls.verify(SENDER.vrf_key, b"another draw", proof)
    assert not bls.verify(SPY.vrf_key, b"draw", proof)


def test_keys_cannot_be_pickled():
    with pytest.raises(TypeError, match="never leave their owner"):
        pickle.dumps(SENDER)


def test_a_hash_keeps_its_parts_apart():
    assert len({hash_of("a", b"bc"), hash_of("ab", b"c"), hash_of("a", b"b", b"c")}) == 3


def test_a_seed_fixes_a_permutation():
    assert sorted(permutation(50, b"one")) == list(range(50))
    assert permutation(50, b"one") != permutation(50, b"two")
