"""Altered copies of fine-tuned results."""

import json
import shutil

from msgspec.structs import replace

from chain.crypto.hashes import hash_bulk
from pouw_ray.pretrained.description import encode_description
from pouw_ray.pretrained.tuned import TunedModel


def forge(tuned, blobs=(), layout=None, **provenance):
    description = encode_description(layout or tuned.layout, replace(tuned.provenance, **provenance))
    known = {**tuned.blobs, **{hash_bulk(data): data for data in blobs}}
    return TunedModel.gather(tuned.model, description, tuned.base_folder, known.__getitem__)


def save_copy(folder, copy, tuned):
    """With a result.json that agrees with the forged model."""
    shutil.copytree(folder, copy)
    (copy / "model.safetensors").write_bytes(data := tuned.encode())
    summary = json.loads((copy / "result.json").read_text()) | tuned.provenance.describe()
    (copy / "result.json").write_text(json.dumps(summary | {"model_file_hash": hash_bulk(data).hex()}))
    return copy
