"""Counter-based randomness: the BLAKE3 stream of a key that names what it is for."""

import math

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray


def random_words(key: bytes, shape: tuple[int, ...]) -> NDArray[np.uint16]:
    return np.frombuffer(blake3(key).digest(length=2 * math.prod(shape)), "<u2").reshape(shape)


def random_uniform(key: bytes, count: int, bound: float) -> NDArray[np.float32]:
    """Draw from 65,536 evenly spaced values, symmetric about zero, inside (-bound, bound)."""
    centred = random_words(key, (count,)).astype(np.float32) - np.float32(32767.5)
    return centred * np.float32(bound / 32768)


def random_indices(key: bytes, count: int, limit: int) -> NDArray[np.intp]:
    """Draw `count` indices below `limit`, with repeats."""
    words = np.frombuffer(blake3(key).digest(length=8 * count), "<u8")
    return np.asarray(words % np.uint64(limit), np.intp)
