"""Where a graph and each of its weights came from. A result holds it, and an audit checks it."""

import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from chain.codec import U63
from chain.crypto.hashes import hash_bulk, hash_of
from chain.work import Rows, random_uniform
from pouw_ray.pretrained.inputs import Preprocessing

# Beside a published model's small files, a task may have these among its attachments.
ROW_DIGESTS, UNUSED_TENSORS = "row_digests", "unused_tensors"
ROW_DIGEST_BYTES = 2
# For each group of a graph's trained weights: whether it is of the head, and whether it decays.
GROUPS = ((False, True), (False, False), (True, True), (True, False))
GROUP_OF_HEAD = GROUPS.index((True, True))


class Published(Struct, frozen=True, tag="published"):
    """A tensor of the published safetensors, as float32."""

    key: str


class Seeded(Struct, frozen=True, tag="seeded"):
    """New values, uniform within `bound` of `centre`. Unlike torch's generator, this one never changes."""

    centre: float = 0.0
    bound: float = 0.0

    def draw(self, seed: int, name: str, shape: tuple[int, ...]) -> NDArray[np.float32]:
        noise = random_uniform(hash_of("first weight", seed, name), math.prod(shape), self.bound)
        return (noise + np.float32(self.centre)).reshape(shape)


class Own(Struct, frozen=True, tag="own"):
    """Values that only the client can supply: a module's weights, or a constant such as a mask."""


class WeightOrigin(Struct, frozen=True):
    """Where one weight's first values came from."""

    # Its keys in the model's state_dict. A tied weight has several, and a constant has none.
    names: tuple[str, ...]
    source: Published | Seeded | Own


class BaseModel(Struct, frozen=True):
    """The published model that training starts from."""

    name: str
    revision: str | None
    # The SHA-256 of each file of weights, which the hub shows too.
    files: dict[str, str]

    @property
    def title(self) -> str:
        """For others to read, so without the path of a folder."""
        return f"{self.name}@{self.revision}" if self.revision else Path(self.name).name


class Adapters(Struct, frozen=True):
    """A layer with LoRA computes as if its weight were `W + alpha / rank * B A`."""

    rank: Annotated[int, Meta(ge=1)]
    alpha: float
    # The layers that keep their weight as [inputs, outputs], as GPT-2's do.
    transposed: tuple[str, ...] = ()


class TargetScaling(Struct, frozen=True):
    """How the target was standardised for a new regression head. An export folds this into that layer."""

    layer: str
    offset: float
    scale: float


class Provenance(Struct, frozen=True, forbid_unknown_fields=True):
    """All that an audit needs to make a graph's first weights and its rows again."""

    # Both are None for a user's own module.
    base_model: BaseModel | None
    preprocessing: Preprocessing | None
    seed: U63
    # One for each weight of the graph.
    weights: tuple[WeightOrigin, ...]
    adapters: Adapters | None
    target_units: TargetScaling | None
    # The hashes of what a result needs beside weights, such as the tokenizer's files, by name.
    attachments: dict[str, bytes]

    @property
    def base_folder(self) -> str | None:
        """Where the base model was, unless it came from the hub."""
        base = self.base_model
        return base.name if base and base.revision is None else None

    def describe(self) -> dict[str, Any]:
        """For result.json."""
        base, adapters = self.base_model, self.adapters
        return {
            "base_model": base and {"name": base.name, "revision": base.revision, "files": base.files},
            "lora": adapters and {"rank": adapters.rank, "alpha": adapters.alpha},
        }


def digest_rows(rows: Rows) -> bytes:
    """A short hash of each row. The chain's hashes prove that data has changed, and these tell where."""
    pairs = zip(rows.features, rows.targets, strict=True)
    return b"".join(hash_bulk(row.tobytes() + target.tobytes())[:ROW_DIGEST_BYTES] for row, target in pairs)
