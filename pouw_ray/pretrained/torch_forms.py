"""A fine-tuned model in plain PyTorch: its state_dict, and a module that runs it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import nn

from chain.work import GraphExecutor, choose_backend
from pouw_ray.errors import InputError
from pouw_ray.errors.translation import translated
from pouw_ray.pretrained.auto_model import hush_transformers, load_model
from pouw_ray.pretrained.hub import PublishedModel
from pouw_ray.pretrained.lora import merge_adapters
from pouw_ray.pretrained.provenance import UNUSED_TENSORS, Own
from pouw_ray.pretrained.tuned import TunedModel


def list_trained_tensors(tuned: TunedModel) -> dict[str, torch.Tensor]:
    """By their names in the model. A regression's last layer gives the target in its own units."""
    tensors: dict[str, torch.Tensor] = {}
    for origin, values in tuned.list_trained():
        tensors |= dict.fromkeys(origin.names, torch.tensor(values))
    if units := tuned.provenance.target_units:
        tensors[f"{units.layer}.weight"] *= units.scale
        if f"{units.layer}.bias" in tensors:
            tensors[f"{units.layer}.bias"].mul_(units.scale).add_(units.offset)
    return tensors


def make_module_state(tuned: TunedModel) -> dict[str, torch.Tensor]:
    """The state_dict of a user's own module."""
    state = safetensors.torch.load(tuned.read_attachment(UNUSED_TENSORS))
    for weight, origin in tuned.origins:
        if origin.names and isinstance(origin.source, Own):
            values = np.frombuffer(tuned.blobs[weight.hash], "<f4").reshape(weight.shape)
            state |= dict.fromkeys(origin.names, torch.tensor(values))
    return _apply_training(tuned, state)


def load_base_model(tuned: TunedModel, published: PublishedModel) -> Any:
    """transformers' model as it was before training, once its weights are known to be the right ones."""
    preprocessing = tuned.provenance.preprocessing
    if preprocessing is None:
        raise InputError("this result is of a module; use module.load_state_dict(result.state_dict())")
    for _ in tuned.iterate_first_weights(published):
        pass
    return load_model(published, preprocessing, tuned.provenance.seed)[0]


def load_training(tuned: TunedModel, model: Any) -> Any:
    """Turn the base model into the trained one, with its adapters merged."""
    try:
        model.load_state_dict(_apply_training(tuned, model.state_dict(keep_vars=True)))
    except (KeyError, RuntimeError):
        raise InputError(
            "this release of transformers names the layers differently; install the one that trained it"
        ) from None
    return model


@torch.no_grad()
def _apply_training(tuned: TunedModel, first: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    state, adapters = {**first, **list_trained_tensors(tuned)}, tuned.provenance.adapters
    return merge_adapters(state, adapters) if adapters else state


def continue_prompt(model: Any, tokenizer: Any, prompt: Sequence[int], max_new_tokens: int) -> str:
    """Greedily, whatever the model's own settings for generation say."""
    positions = getattr(model.config, "max_position_embeddings", None) or len(prompt) + max_new_tokens
    if len(prompt) >= positions:
        raise InputError(f"a prompt fills all {positions:,} positions of the model; shorten it")
    ids, ends = torch.tensor([list(prompt)]), model.generation_config.eos_token_id
    with hush_transformers():
        output = model.generate(
            input_ids=ids,
            attention_mask=torch.ones_like(ids),
            max_new_tokens=min(max_new_tokens, positions - len(prompt)),
            do_sample=False,
            num_beams=1,
            repetition_penalty=1.0,
            eos_token_id=tokenizer.eos_token_id if ends is None else ends,
            pad_token_id=tokenizer.pad_token_id,
        )
    return str(tokenizer.decode(output[0, len(prompt) :], skip_special_tokens=True))


class GraphModule(nn.Module):
    """Stands in for a user's module, whose class no result holds. It runs the graph, and has no gradients."""

    def __init__(self, tuned: TunedModel) -> None:
        super().__init__()
        backend = choose_backend(tuned.model.config)
        self._executor = GraphExecutor(tuned.graph, tuned.open_weights(None), backend)
        self._executor.weights[...] = backend.upload(tuned.model.flat_weights())

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        executor, outputs = self._executor, []
        for part in torch.split(rows.detach(), executor.graph.input.max_rows):
            with translated():
                output = executor.forward(part.numpy().astype(executor.graph.input.dtype), None)[0]
            outputs.append(torch.tensor(executor.backend.download(output)))
        return torch.cat(outputs)
