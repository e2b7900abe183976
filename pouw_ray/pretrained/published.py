"""Reading a published model's safetensors directly, so that checking them depends on no model's code."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from chain.crypto.hashes import hash_bulk
from pouw_ray.errors import InputError
from pouw_ray.pretrained.hub import PublishedModel
from pouw_ray.pretrained.provenance import BaseModel


class PublishedTensors:
    """The tensors in a published model's files, by key."""

    def __init__(self, model: PublishedModel) -> None:
        self._paths: dict[str, Path] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        for path in model.weight_files:
            with _open(path) as file:
                for key in file.keys():  # noqa: SIM118
                    self._paths[key], self.shapes[key] = path, tuple(file.get_slice(key).get_shape())

    def read(self, key: str) -> bytes:
        """As a graph holds it: float32, to which the 16-bit types convert exactly."""
        with _open(self._paths[key]) as file:
            return bytes(file.get_tensor(key).float().numpy().astype("<f4", copy=False).tobytes())

    def list_keys_by_hash(self) -> dict[bytes, list[str]]:
        """transformers renames tensors as it loads them, so only their values tell which is which."""
        keys = defaultdict(list)
        for key in self._paths:
            keys[hash_bulk(self.read(key))].append(key)
        return dict(keys)


def describe_base_model(model: PublishedModel) -> BaseModel:
    files = {}
    for path in model.weight_files:
        with path.open("rb") as file:
            files[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return BaseModel(model.name, model.revision, files)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        # NumPy has no bfloat16.
        with safe_open(path, "pt") as file:
            yield file
    except (SafetensorError, OSError) as error:
        raise InputError(f"{path} is damaged ({error}); delete it, and fetch the model again") from None
