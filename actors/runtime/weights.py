"""A machine's base weights: a file for each, which all of its roles map into memory and so share."""

import mmap
from contextlib import suppress
from pathlib import Path

from actors.runtime.files import write_atomically
from actors.runtime.store import StoreError
from chain.crypto.hashes import hash_bulk


class WeightFolder:
    """A `BaseWeightStore` on disk. A file appears whole or not at all, so roles need no lock between them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._checked: set[bytes] = set()

    def has(self, weight_hash: bytes) -> bool:
        """A process checks each file once. A damaged one counts as missing, and so is fetched again."""
        if weight_hash not in self._checked:
            with suppress(KeyError), self.read(weight_hash) as data, memoryview(data) as view:
                if hash_bulk(view) == weight_hash:
                    self._checked.add(weight_hash)
        return weight_hash in self._checked and (self._path / weight_hash.hex()).is_file()

    def read(self, weight_hash: bytes) -> mmap.mmap:
        try:
            with (self._path / weight_hash.hex()).open("rb") as file:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (FileNotFoundError, ValueError):  # An empty file cannot be mapped, and is no weight.
            raise KeyError(weight_hash) from None

    def add(self, data: bytes) -> None:
        try:
            self._path.mkdir(parents=True, exist_ok=True, mode=0o700)
            write_atomically(self._path / hash_bulk(data).hex(), data, 0o600)
        except OSError as error:
            raise StoreError(f"cannot store a weight in {self._path}: {error.strerror}") from None
