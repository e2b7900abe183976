"""Gives new batch norms their statistics. A graph keeps them fixed, so nothing would fill them in later."""

import copy
from typing import Any

import torch
from numpy.typing import NDArray
from torch import nn

_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d


def fit_batch_norms(module: nn.Module, features: NDArray[Any]) -> None:
    """Sets the running statistics of each batch norm that has never run, from a few hundred training rows.

    Call it before `lower`. A new norm has mean 0 and variance 1, and would let through whatever it was put
    there to normalise. Norms that have seen data, as in a pretrained model, stay as they are.
    """
    new = {name: each for name, each in module.named_modules() if _is_new_norm(each)}
    if not new or len(features) < 2:
        return
    trial = copy.deepcopy(module).eval()
    copies: dict[str, Any] = {name: trial.get_submodule(name) for name in new}
    for each in copies.values():
        each.training, each.momentum = True, 1.0
    batch = torch.tensor(features)
    with torch.no_grad():
        trial(batch.float() if batch.is_floating_point() else batch)
    for name, norm in new.items():
        # What never varied in these rows may yet vary in others, and must not then be magnified.
        variance = copies[name].running_var
        variance[variance < copies[name].eps] = 1.0
        norm.load_state_dict(copies[name].state_dict())


def has_new_batch_norm(module: nn.Module) -> bool:
    return any(map(_is_new_norm, module.modules()))


def _is_new_norm(module: Any) -> bool:
    """Some published models do not save their count of batches, so this looks at the statistics."""
    if not isinstance(module, _BATCH_NORMS) or module.running_mean is None or module.running_var is None:
        return False
    return not module.running_mean.any() and bool((module.running_var == 1).all())
