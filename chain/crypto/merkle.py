"""Merkle trees shaped as in RFC 6962. An odd node moves up unpaired, so no two lists share a root."""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta

from chain.codec import U32, Hash, Record
from chain.crypto.hashes import sha256


class MerkleProof(Record, frozen=True):
    """Proof that a leaf is in a tree: its position, and the hashes beside its path, from the bottom up."""

    index: U32
    siblings: Annotated[tuple[Hash, ...], Meta(max_length=32)]


def compute_root(leaves: Sequence[bytes]) -> bytes:
    level = [_hash_leaf(leaf) for leaf in leaves] or [sha256(b"")]
    while len(level) > 1:
        level = _level_above(level)
    return level[0]


def make_proof(leaves: Sequence[bytes], index: int) -> MerkleProof:
    level, position, siblings = [_hash_leaf(leaf) for leaf in leaves], index, []
    while len(level) > 1:
        if position ^ 1 < len(level):
            siblings.append(level[position ^ 1])
        level, position = _level_above(level), position // 2
    return MerkleProof(index, tuple(siblings))


def is_included(leaf: bytes, proof: MerkleProof, count: int, root: bytes) -> bool:
    node, position, siblings = _hash_leaf(leaf), proof.index, list(proof.siblings)
    if position >= count:
        return False
    while count > 1:
        if position ^ 1 < count:
            if not siblings:
                return False
            sibling = siblings.pop(0)
            node = _hash_pair(sibling, node) if position & 1 else _hash_pair(node, sibling)
        position, count = position // 2, (count + 1) // 2
    return not siblings and node == root


def _hash_leaf(leaf: bytes) -> bytes:
    """Leaves and inner nodes get different prefixes, so that one cannot be passed off as the other."""
    return sha256(b"\x00" + leaf)


def _hash_pair(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right)


def _level_above(level: list[bytes]) -> list[bytes]:
    paired = [_hash_pair(left, right) for left, right in zip(level[::2], level[1::2], strict=False)]
    return paired + level[2 * len(paired) :]
