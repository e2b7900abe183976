"""`pouw export`: a result as a folder that transformers loads, or its adapters as one that peft loads."""

import json
from pathlib import Path
from typing import Any

import safetensors.torch

from pouw_ray.errors import InputError
from pouw_ray.pretrained import lora
from pouw_ray.pretrained.auto_model import hush_transformers
from pouw_ray.pretrained.hub import CONFIG_FILE_NAME, PublishedModel
from pouw_ray.pretrained.inputs import open_tokenizer
from pouw_ray.pretrained.torch_forms import list_trained_tensors, load_base_model, load_training
from pouw_ray.pretrained.tuned import TunedModel

_ADAPTER_CONFIG, _ADAPTER_WEIGHTS = "adapter_config.json", "adapter_model.safetensors"
_PEFT_PREFIX = "base_model.model."


def export_model(tuned: TunedModel, published: PublishedModel, folder: Path, only_adapter: bool) -> None:
    if only_adapter and tuned.provenance.adapters is None:
        raise InputError("this model was trained in full, and has no adapters; leave --adapter out")
    # With both, transformers would load the base model and the adapter, whichever is the newer.
    if (folder / (CONFIG_FILE_NAME if only_adapter else _ADAPTER_CONFIG)).exists():
        raise InputError(
            f"{folder} holds {'a whole model' if only_adapter else 'an adapter'}; name another folder"
        )
    if folder.resolve() == published.folder.resolve():
        raise InputError(f"{folder} holds the base model, which the result needs; name another folder")
    model = load_base_model(tuned, published)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with hush_transformers():
            _write_preprocessor(tuned, folder)
            if only_adapter:
                _write_adapter(tuned, published, model, folder)
            else:
                load_training(tuned, model).save_pretrained(folder)
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(f"cannot write the model to {folder}: {getattr(error, 'strerror', error)}") from None


def _write_preprocessor(tuned: TunedModel, folder: Path) -> None:
    preprocessing = tuned.provenance.preprocessing
    if preprocessing and preprocessing.modality == "text":
        with tuned.unpack_small_files() as files:
            tokenizer = open_tokenizer(files)
            tokenizer.chat_template = preprocessing.chat_template or tokenizer.chat_template
            tokenizer.save_pretrained(folder)
        return
    for name, data in tuned.read_small_files().items():
        if name != CONFIG_FILE_NAME:
            (folder / name).write_bytes(data)


def _write_adapter(tuned: TunedModel, published: PublishedModel, model: Any, folder: Path) -> None:
    adapters, tensors = tuned.provenance.adapters, list_trained_tensors(tuned)
    preprocessing = tuned.provenance.preprocessing
    if adapters is None or preprocessing is None:
        raise ValueError("only a published model with adapters has any to write")
    head = [name for name in tensors if not name.endswith((lora.DOWN, lora.UP))]
    # peft saves whole modules: all of a head, but only the one new layer inside the body.
    in_body = f"{model.base_model_prefix}."
    modules = {(name.rpartition if name.startswith(in_body) else name.partition)(".")[0] for name in head}
    saved = {
        _PEFT_PREFIX + (name if name in head else f"{name}.weight"): it.clone()
        for name, it in tensors.items()
    }
    is_text = preprocessing.modality == "text"
    config = {
        "peft_type": "LORA",
        "task_type": "CAUSAL_LM"
        if preprocessing.objective == "language_model"
        else "SEQ_CLS"
        if is_text
        else None,
        "base_model_name_or_path": published.name,
        "revision": published.revision,
        "r": adapters.rank,
        "lora_alpha": adapters.alpha,
        "target_modules": lora.list_adapted(tensors),
        "fan_in_fan_out": bool(adapters.transposed),
        "modules_to_save": sorted(modules) or None,
        "inference_mode": True,
    }
    (folder / _ADAPTER_CONFIG).write_text(json.dumps(config, indent=2) + "\n")
    safetensors.torch.save_file(saved, folder / _ADAPTER_WEIGHTS, {"format": "pt"})
