"""Where a node keeps the base weights of graphs. They are named by their hashes, and never change."""

from typing import Any, Protocol

from chain.crypto.hashes import hash_bulk


class BaseWeightStore(Protocol):
    """A machine's base weights, which its roles may share. Unlike a role's store, it is written at once."""

    def has(self, weight_hash: bytes) -> bool: ...

    def read(self, weight_hash: bytes) -> Any:
        """A read-only buffer. Raises KeyError if the weight is not there."""

    def add(self, data: bytes) -> None: ...


class MemoryWeights:
    """A `BaseWeightStore` for the simulator."""

    def __init__(self) -> None:
        self._weights: dict[bytes, bytes] = {}

    def has(self, weight_hash: bytes) -> bool:
        return weight_hash in self._weights

    def read(self, weight_hash: bytes) -> bytes:
        return self._weights[weight_hash]

    def add(self, data: bytes) -> None:
        self._weights[hash_bulk(data)] = data
