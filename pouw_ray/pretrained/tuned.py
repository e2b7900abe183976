"""A fine-tuned model and its file: what training changed, and all that no published name can supply."""

import json
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open

from chain.codec import check_version, decode, encode
from chain.crypto.hashes import hash_bulk
from chain.errors import Invalid, Reason, require
from chain.work import Graph, GraphWeight, Model, ReadWeight, Scaling, TrainingConfig
from pouw_ray.data import Layout
from pouw_ray.errors import InputError
from pouw_ray.pretrained.description import Description, decode_description
from pouw_ray.pretrained.hub import SMALL_FILE_NAMES, PublishedModel, find_model
from pouw_ray.pretrained.provenance import Own, Provenance, Published, Seeded, WeightOrigin
from pouw_ray.pretrained.published import PublishedTensors

# The file of a layer list has version 1.
FORMAT_VERSION = 2
_METADATA_KEY = "pouw"
# Tensors of bytes stand beside the trained weights, so that one file and one hash cover the whole model.
_CONFIG, _SCALING, _BLOB = "pouw/config", "pouw/scaling", "pouw/blobs/"


class WrongBaseModel(InputError):  # noqa: N818
    """A first weight is not what the graph names."""


class _Metadata(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What a fine-tuned model's file holds beside its tensors."""

    format_version: int
    description: msgspec.Raw
    base_folder: str | None


@dataclass(frozen=True, eq=False)
class TunedModel:
    """A graph's delivered model, with its data's layout and the origins of its weights."""

    model: Model
    # An encoded `Description`, just as the client hashed it.
    description: bytes
    # Where to look for a base model that is not from the hub. No hash covers this path.
    base_folder: str | None
    # By hash: the attachments, and the first values of the client's own weights.
    blobs: Mapping[bytes, bytes]

    @classmethod
    def gather(
        cls, model: Model, description: bytes, base_folder: str | None, read: ReadWeight
    ) -> "TunedModel":
        hashes = cls(model, description, base_folder, {})._list_blob_hashes()
        return cls(model, description, base_folder, {digest: bytes(read(digest)) for digest in hashes})

    @cached_property
    def _described(self) -> Description:
        return decode_description(self.description, self.base_folder)

    @property
    def layout(self) -> Layout:
        return self._described.layout

    @property
    def provenance(self) -> Provenance:
        return self._described.provenance

    @property
    def graph(self) -> Graph:
        graph_model = self.model.config.graph_model
        if graph_model is None:
            raise Invalid(Reason.MALFORMED, "it holds no graph")
        return graph_model.checked_graph

    @property
    def origins(self) -> list[tuple[GraphWeight, WeightOrigin]]:
        return list(zip(self.graph.weights, self.provenance.weights, strict=True))

    def _list_blob_hashes(self) -> list[bytes]:
        own = [weight.hash for weight, origin in self.origins if isinstance(origin.source, Own)]
        return [*own, *self.provenance.attachments.values()]

    def read_attachment(self, name: str) -> bytes:
        return self.blobs.get(self.provenance.attachments.get(name, b""), b"")

    def read_small_files(self) -> dict[str, bytes]:
        """Only those of known names, so a stranger's result can write nowhere else."""
        return {
            name: self.read_attachment(name)
            for name in SMALL_FILE_NAMES
            if name in self.provenance.attachments
        }

    @contextmanager
    def unpack_small_files(self) -> Iterator[Path]:
        """A folder with the base model's config, and its tokenizer or image processor."""
        with tempfile.TemporaryDirectory(prefix="pouw-") as folder:
            for name, data in self.read_small_files().items():
                Path(folder, name).write_bytes(data)
            yield Path(folder)

    def list_trained(self) -> list[tuple[WeightOrigin, NDArray[np.float32]]]:
        flat, origins = self.model.flat_weights(), self.origins
        return [
            (origins[place][1], flat[span].reshape(origins[place][0].shape))
            for place, span in self.graph.trained_spans().items()
        ]

    def find_base_model(self, name: str | None = None) -> PublishedModel | None:
        """The one that the result names, unless `name` says where else it is."""
        base = self.provenance.base_model
        if base is None:
            if name is not None:
                raise InputError("this result is of a module and holds all its weights; leave --model out")
            return None
        if name is None and base.revision is None and not Path(base.name).is_dir():
            raise InputError(f"the base model is no longer in {base.name}; say where it is with --model")
        return find_model(name or base.name, base.revision if name in (None, base.name) else None)

    def iterate_first_weights(self, published: PublishedModel | None) -> Iterator[tuple[bytes, bytes]]:
        """The hash and the bytes of each weight before training, made again from its source and checked."""
        tensors = PublishedTensors(published) if published else None
        for weight, origin in self.origins:
            source, name = origin.source, (*origin.names, "a constant")[0]
            if isinstance(source, Published):
                data = tensors.read(source.key) if tensors and source.key in tensors.shapes else b""
                where = f"the base weight {source.key} in {published.name if published else 'no model'}"
            elif isinstance(source, Seeded):
                data = source.draw(self.provenance.seed, name, weight.shape).astype("<f4").tobytes()
                where = f"the new weight {name} that the seed gives"
            else:
                data, where = self.blobs[weight.hash], f"the first weight {name} in the result"
            if hash_bulk(data) != weight.hash:
                raise WrongBaseModel(f"{where} is not the one that the task started from")
            yield weight.hash, data

    def open_weights(self, published: PublishedModel | None) -> ReadWeight:
        return dict(self.iterate_first_weights(published)).__getitem__

    def encode(self) -> bytes:
        """The bytes of model.safetensors. The same model always gives the same ones."""
        packed = {_CONFIG: encode(self.model.config), _SCALING: encode(self.model.scaling)}
        packed |= {_BLOB + digest.hex(): data for digest, data in self.blobs.items()}
        tensors: dict[str, NDArray[Any]] = {
            name: np.frombuffer(data, np.uint8) for name, data in packed.items()
        }
        tensors |= {origin.names[0]: values for origin, values in self.list_trained()}
        metadata = msgspec.json.encode(
            _Metadata(FORMAT_VERSION, msgspec.Raw(self.description), self.base_folder)
        )
        return safetensors.numpy.save(tensors, {_METADATA_KEY: metadata.decode()})


def read_tuned_model(path: Path) -> TunedModel | None:
    """None for any other file, such as a layer list's."""
    try:
        with safe_open(path, "np") as file:
            text = (file.metadata() or {}).get(_METADATA_KEY, "")
            if _CONFIG not in file.keys():  # noqa: SIM118
                return None
    except (SafetensorError, OSError):
        return None
    try:
        check_version("the model", int(json.loads(text)["format_version"]), FORMAT_VERSION)
        return _decode(msgspec.json.decode(text, type=_Metadata), safetensors.numpy.load_file(path))
    except Invalid as error:
        if error.reason is Reason.NEWER_VERSION:
            raise InputError(f"{path}: {error.detail}; upgrade pouw-ray") from None
        problem = error.detail
    except (
        SafetensorError,
        msgspec.DecodeError,
        LookupError,
        TypeError,
        ValueError,
        RecursionError,
    ) as error:
        problem = str(error)
    raise InputError(f"{path} is damaged or not a pouw model ({problem!r:.200}); copy it again")


def _decode(metadata: _Metadata, tensors: dict[str, NDArray[Any]]) -> TunedModel:
    config, description = decode(TrainingConfig, tensors[_CONFIG].tobytes()), bytes(metadata.description)
    described = decode_description(description, metadata.base_folder)
    provenance = described.provenance
    config.check()
    weights = config.graph_model.checked_graph.weights if config.graph_model else ()
    pairs = zip(weights, provenance.weights, strict=True)
    flat = np.concatenate([tensors[origin.names[0]].ravel() for weight, origin in pairs if weight.is_trained])
    model = Model.assemble(config, decode(Scaling, tensors[_SCALING].tobytes()), flat, {})
    model.check()
    fits = len(flat) == config.parameter_count and len(described.layout.labels or ()) == config.classes
    require(fits, Reason.MALFORMED, "its weights or labels do not fit its graph")
    is_whole = (provenance.base_model is None) == (provenance.preprocessing is None)
    require(is_whole, Reason.MALFORMED, "it names a base model or a preprocessing without the other")
    tuned = TunedModel.gather(
        model, description, metadata.base_folder, lambda digest: tensors[_BLOB + digest.hex()].data
    )
    for name, digest in provenance.attachments.items():
        require(hash_bulk(tuned.blobs[digest]) == digest, Reason.MALFORMED, f"its {name} is altered")
    return tuned
