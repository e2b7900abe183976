"""LoRA (Hu and others, 2021): a frozen layer gains the product of two thin matrices, which are trained.

The matrices join the layer as parameters, and a hook adds their share. So every other weight keeps its name.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import torch
from torch import nn
from torch.nn import functional

from pouw_ray.errors import InputError
from pouw_ray.pretrained.provenance import Adapters, Seeded

DOWN, UP = "lora_A", "lora_B"


def choose_layers(model: nn.Module, spared: Collection[str], targets: Sequence[str] | None) -> list[str]:
    """Those whose names end in one of `targets`. By default the linear layers, or else the convolutions.

    A layer is left out if its weight is frozen or among `spared`, or is tied: merging would change its twin.
    """
    layers = dict(model.named_modules())
    uses = Counter(weight for layer in layers.values() for weight in layer.parameters(recurse=False))
    able = [
        name
        for name, layer in layers.items()
        if _is_adaptable(layer)
        and uses[layer.weight] == 1
        and layer.weight.requires_grad
        and f"{name}.weight" not in spared
    ]
    if not able:
        raise InputError("the model has no linear layer or convolution for adapters; set lora to 0")
    for target in targets or ():
        if not any(f".{name}".endswith(f".{target}") for name in able):
            known = ", ".join(dict.fromkeys(name.rpartition(".")[2] for name in able))
            raise InputError(f"lora: no layer's name ends in {target!r}; choose targets from {known}")
    if targets:
        return [name for name in able if f".{name}".endswith(tuple(f".{target}" for target in targets))]
    linear = [name for name in able if not isinstance(layers[name], nn.Conv2d)]
    sizes = {name: layers[name].get_parameter("weight").numel() for name in able}
    return linear if 2 * sum(sizes[name] for name in linear) > sum(sizes.values()) else able


def add_adapters(
    model: nn.Module, names: Sequence[str], rank: int, alpha: float
) -> tuple[Adapters, dict[str, Seeded]]:
    """Also returns how to draw each new parameter. B starts at zero, so the model starts as it was."""
    new, transposed = dict[str, Seeded](), []
    for name in names:
        layer = model.get_submodule(name)
        outputs, *inputs = layer.get_parameter("weight").shape
        if is_transposed(layer):
            outputs, inputs = inputs[0], [outputs]
            transposed.append(name)
        layer.register_parameter(DOWN, nn.Parameter(torch.zeros(rank, *inputs)))
        layer.register_parameter(UP, nn.Parameter(torch.zeros(outputs, rank, *[1] * len(inputs[1:]))))
        layer.register_forward_hook(partial(_add_share, alpha / rank))
        new |= {f"{name}.{DOWN}": Seeded(bound=1 / math.sqrt(math.prod(inputs))), f"{name}.{UP}": Seeded()}
    return Adapters(rank, alpha, tuple(transposed)), new


def merge_adapters(tensors: Mapping[str, torch.Tensor], adapters: Adapters) -> dict[str, torch.Tensor]:
    """A state_dict without adapters that computes the same."""
    merged = dict(tensors)
    for name in list_adapted(tensors):
        down, up, weight = merged.pop(f"{name}.{DOWN}"), merged.pop(f"{name}.{UP}"), merged[f"{name}.weight"]
        change = up.flatten(1) @ down.flatten(1) * (adapters.alpha / adapters.rank)
        total = weight + (change.T if name in adapters.transposed else change.reshape(weight.shape))
        # A layer that the model holds under two names has one weight.
        merged |= {key: total for key, value in merged.items() if value is weight}
        for key in [key for key, value in merged.items() if value is down or value is up]:
            del merged[key]
    return merged


def list_adapted(tensors: Mapping[str, torch.Tensor]) -> list[str]:
    firsts: dict[int, str] = {}
    for key, value in tensors.items():
        if key.endswith(f".{DOWN}"):
            firsts.setdefault(id(value), key.removesuffix(f".{DOWN}"))
    return list(firsts.values())


def _is_adaptable(layer: nn.Module) -> bool:
    if isinstance(layer, nn.Conv2d):
        is_plain = type(layer).forward is nn.Conv2d.forward
        return is_plain and layer.groups == 1 and layer.padding_mode == "zeros"
    return type(layer).forward is nn.Linear.forward or is_transposed(layer)


def is_transposed(layer: nn.Module) -> bool:
    """transformers' Conv1D is a linear layer. It goes by name, so that a module needs no transformers."""
    return type(layer).__name__ == "Conv1D" and type(layer).__module__.startswith("transformers.")


def _add_share(
    scale: float, layer: nn.Module, inputs: tuple[torch.Tensor], output: torch.Tensor
) -> torch.Tensor:
    down, up = getattr(layer, DOWN), getattr(layer, UP)
    if isinstance(layer, nn.Conv2d):
        thin = functional.conv2d(inputs[0], down, None, layer.stride, layer.padding, layer.dilation)
        return output + functional.conv2d(thin if scale == 1 else thin * scale, up)
    thin = functional.linear(inputs[0], down)
    return output + functional.linear(thin if scale == 1 else thin * scale, up)
