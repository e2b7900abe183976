"""A user's own torch module, which is left just as it was given."""

import copy
import math
from collections.abc import Collection
from typing import Any

import numpy as np
import safetensors.torch
import torch
from numpy.typing import NDArray
from torch import nn

from chain.work import Rows
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.models.lowering import fit_batch_norms, has_new_batch_norm
from pouw_ray.pretrained.hub import first_line
from pouw_ray.pretrained.trainable import Trainable, Wrapper

# The rows, from all over the data, that give a new batch norm its statistics.
_NORM_ROWS = 256


class _Converting(Wrapper):
    """Gives the module its features unscaled, in the type that it takes."""

    def __init__(self, model: nn.Module, dtype: torch.dtype) -> None:
        super().__init__(model)
        self.dtype = dtype

    def forward(self, rows: torch.Tensor) -> Any:
        output = self.model(rows.to(self.dtype))
        return getattr(output, "logits", output)


def open_module(module: nn.Module, dataset: Dataset) -> Trainable:
    rows = Rows(dataset.raw_features, dataset.rows.targets)
    if rows.features.dtype.kind == "f" and np.isnan(rows.features).any():
        row = int(np.argwhere(np.isnan(rows.features))[0][0]) + 1
        raise InputError(
            f"row {row} has a missing value, and a module gets its inputs as they are; fill it in"
        )
    linear = [name for name, layer in module.named_modules() if isinstance(layer, nn.Linear)]
    head = {f"{name}.{part}".lstrip(".") for name in linear[-1:] for part in ("weight", "bias")}
    wrapper = _wrap(module, rows.features[:2])
    if has_new_batch_norm(module):
        wrapper = copy.deepcopy(wrapper)
        fit_batch_norms(wrapper, rows.features[:: math.ceil(len(rows) / _NORM_ROWS)])
    return Trainable(wrapper, rows, dataset.layout, head, (dataset.summary, *dataset.notes))


def pack_unused(module: nn.Module, used: Collection[str]) -> bytes:
    """The rest of the state_dict, such as a batch norm's counter, without which it would not load."""
    unused = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in module.state_dict().items()
        if name not in used and isinstance(tensor, torch.Tensor)
    }
    return safetensors.torch.save(unused)


def _wrap(module: nn.Module, features: NDArray[Any]) -> Wrapper:
    """Whole numbers may be quantities or an embedding's indices, and only the module knows which."""
    floating = next((it.dtype for it in module.parameters() if it.is_floating_point()), torch.float32)
    dtypes = {"int32": (torch.int64, floating), "uint8": (floating, torch.int64)}
    problems = []
    for dtype in dtypes.get(features.dtype.name, (floating,)):
        wrapper = _Converting(module, dtype)
        try:
            _try_on(wrapper, features)
        # The module's own code runs here, and may raise anything.
        except Exception as error:
            problems.append(first_line(error))
        else:
            return wrapper
    shape = "x".join(map(str, features.shape[1:]))
    raise InputError(
        f"the module fails on {features.dtype} rows of {shape} ({problems[0]}); "
        "give it data that it takes as its only argument, on the CPU"
    )


def _try_on(wrapper: Wrapper, features: NDArray[Any]) -> None:
    """With copies of its buffers, since a batch norm in training mode would change them."""
    buffers = {name: buffer.clone() for name, buffer in wrapper.named_buffers()}
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.func.functional_call(wrapper, buffers, (torch.tensor(features),))
