"""model.safetensors: a plain torch module's state_dict, and in its metadata all that is needed to use it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import safetensors.numpy
from safetensors import SafetensorError

from chain.codec import check_version
from chain.errors import Invalid, Reason, require
from chain.work import Model, TrainingConfig, build_torch_layers, named_tensors
from pouw_ray.data import Layout
from pouw_ray.data.files import read_content
from pouw_ray.errors import InputError

MODEL_FILE_NAME = "model.safetensors"
FORMAT_VERSION = 1
# safetensors writes several metadata keys in a random order, so everything goes under one.
_METADATA_KEY = "pouw"
_MAX_MODEL_BYTES = 1 << 30


class _TorchLayer(msgspec.Struct, frozen=True):
    """One layer of the model's plain PyTorch form: a class in torch.nn, and the arguments to call it with."""

    type: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class _Versioned(msgspec.Struct, frozen=True):
    """A model file's format version alone, which can be read even if a newer release wrote the rest."""

    format_version: int


class _Metadata(_Versioned, frozen=True, forbid_unknown_fields=True):
    """What a model file holds besides its tensors, as JSON."""

    layout: Layout
    torch_layers: tuple[_TorchLayer, ...]
    # The key "recipe" is fixed by stored data: model files hold it.
    config: TrainingConfig = msgspec.field(name="recipe")


class _Recorder:
    """Stands in for torch.nn, and notes each call instead of making it."""

    def __getattr__(self, name: str) -> Callable[..., _TorchLayer]:
        return lambda *args, **kwargs: _TorchLayer(name, args, kwargs)


def encode_model_file(model: Model, layout: Layout) -> bytes:
    """The bytes of model.safetensors. The same model and layout always give the same ones."""
    metadata = _Metadata(FORMAT_VERSION, layout, _describe_module(model.config), model.config)
    return safetensors.numpy.save(
        named_tensors(model), {_METADATA_KEY: msgspec.json.encode(metadata).decode()}
    )


def read_model_file(path: Path) -> tuple[Model, Layout]:
    content = read_content(path, _MAX_MODEL_BYTES)
    try:
        return _decode(content)
    except Invalid as error:
        if error.reason is Reason.NEWER_VERSION:
            raise InputError(f"{path}: {error.detail}; upgrade pouw-ray") from None
        problem = error.detail
    except (SafetensorError, msgspec.DecodeError, KeyError, TypeError, RecursionError) as error:
        problem = str(error)
    raise InputError(f"{path} is damaged or not a pouw model ({problem!r:.200}); copy it again")


def _decode(content: bytes) -> tuple[Model, Layout]:
    tensors = safetensors.numpy.load(content)
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    text = (header.get("__metadata__") or {}).get(_METADATA_KEY, "")
    require(text, Reason.MALFORMED, "it has no pouw metadata")
    check_version("the model", msgspec.json.decode(text, type=_Versioned).format_version, FORMAT_VERSION)
    metadata = msgspec.json.decode(text, type=_Metadata)
    config, layout = metadata.config, metadata.layout
    model = Model.from_tensors(config, tensors)
    fits = (layout.input_shape, len(layout.labels or ())) == (config.input_shape, config.classes)
    require(fits and layout.labels != (), Reason.MALFORMED, "its layout does not fit its training config")
    agrees = msgspec.json.encode(metadata.torch_layers) == msgspec.json.encode(_describe_module(config))
    require(agrees, Reason.MALFORMED, "its torch layers do not fit its training config")
    return model, layout


def _describe_module(config: TrainingConfig) -> tuple[_TorchLayer, ...]:
    """What `torch_bridge.to_module` builds. Describing it here spares predictions the import of torch."""
    return tuple(build_torch_layers(config, _Recorder()))
