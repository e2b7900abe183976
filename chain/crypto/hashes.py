"""SHA-256 for records and BLAKE3 for bulk. Every hash names its purpose, so none can stand for another."""

import hashlib

from blake3 import blake3

from chain.codec import encode


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def hash_of(purpose: str, *values: object) -> bytes:
    """Hash values under a purpose.

    Stored data depends on each purpose's exact text, so none may be reworded.
    """
    return sha256(encode((purpose, *values)))


def hash_bulk(data: bytes | memoryview) -> bytes:
    return blake3(data).digest()


def as_number(digest: bytes) -> int:
    return int.from_bytes(digest, "big")


def permutation(count: int, seed: bytes) -> list[int]:
    """The numbers below `count`, in an order that the seed fixes on every platform."""
    stream = blake3(seed).digest(length=16 * count)
    return sorted(range(count), key=lambda index: stream[16 * index : 16 * index + 16])
