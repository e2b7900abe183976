"""A graph's description: its data's layout and its provenance, as the bytes whose hash the task declares.

They say what the graph's weights and outputs mean, so whoever could change them could change the model. The
client encodes them once. From then on they are only copied, since a later release may encode them otherwise.
"""

from pathlib import Path

import msgspec
from msgspec.structs import replace

from pouw_ray.data import Layout
from pouw_ray.pretrained.provenance import Provenance


class Description(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """All that a result needs, beside its graph and its tensors, to be used as a model."""

    layout: Layout
    provenance: Provenance


def encode_description(layout: Layout, provenance: Provenance) -> bytes:
    """Without the path of a base model's folder, so that a task is the same wherever its files lie."""
    if folder := provenance.base_folder:
        provenance = _rename_base(provenance, Path(folder).name)
    return msgspec.json.encode(Description(layout, provenance))


def decode_description(data: bytes, base_folder: str | None) -> Description:
    found = msgspec.json.decode(data, type=Description)
    if base_folder and found.provenance.base_folder is not None:
        return replace(found, provenance=_rename_base(found.provenance, base_folder))
    return found


def _rename_base(provenance: Provenance, name: str) -> Provenance:
    base = provenance.base_model
    return replace(provenance, base_model=base and replace(base, name=name))
