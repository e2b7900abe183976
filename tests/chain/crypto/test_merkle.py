import hashlib

import pytest
from msgspec.structs import replace

from chain.crypto.merkle import compute_root, is_included, make_proof


def compute_rfc_6962_root(leaves):
    """Top down, as the RFC defines it. The product works bottom up."""
    if len(leaves) <= 1:
        return hashlib.sha256(b"\0" + leaves[0] if leaves else b"").digest()
    split = 1 << (len(leaves) - 1).bit_length() - 1
    halves = compute_rfc_6962_root(leaves[:split]) + compute_rfc_6962_root(leaves[split:])
    return hashlib.sha256(b"\1" + halves).digest()


def make_leaves(count):
    return [bytes([index]) for index in range(count)]


def test_roots_are_those_of_rfc_6962():
    for leaves in map(make_leaves, range(34)):
        assert compute_root(leaves) == compute_rfc_6962_root(leaves)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 11])
def test_a_proof_holds_for_one_leaf_in_one_place(count):
    leaves = make_leaves(count)
    root = compute_root(leaves)
    for index, leaf in enumerate(leaves):
        proof = make_proof(leaves, index)
        assert [other for other in leaves if is_included(other, proof, count, root)] == [leaf]
        places = [at for at in range(2 * count) if is_included(leaf, replace(proof, index=at), count, root)]
        assert places == [index]
        assert not is_included(leaf, replace(proof, siblings=(*proof.siblings, root)), count, root)
        assert count == 1 or not is_included(leaf, replace(proof, siblings=proof.siblings[:-1]), count, root)


def test_an_inner_node_is_no_leaf():
    leaves = make_leaves(2)
    assert compute_root([compute_root(leaves[:1]) + compute_root(leaves[1:])]) != compute_root(leaves)
