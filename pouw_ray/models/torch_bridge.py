"""To and from plain PyTorch."""

from collections.abc import Iterator

import torch
from torch import nn

from chain.errors import Invalid, Reason, require
from chain.work import LAYERS, Layer, Model, build_torch_layers, named_tensors

__all__ = ["layers_from_module", "named_tensors", "to_module"]

_BY_TORCH_TYPE = {getattr(nn, name): kind for kind in LAYERS.values() for name in kind.torch_names}


def to_module(model: Model) -> nn.Sequential:
    """Build the model as a plain torch module, in evaluation mode.

    It takes raw float32 features with none missing, and gives logits, or [rows, 1] in the target's units. It
    computes in ordinary float32, so it agrees with `predict` closely but not to the bit.
    """
    tensors = {name: torch.from_numpy(values) for name, values in named_tensors(model).items()}
    # On the meta device no initial weights are drawn, so the caller's random state is left alone.
    with torch.device("meta"):
        module = nn.Sequential(*build_torch_layers(model.config, nn))
    module.load_state_dict(tensors, assign=True)
    return module.eval()


def layers_from_module(module: nn.Module) -> tuple[Layer, ...]:
    """The layers of a Sequential, without its weights: a task's always start from the chain's seed."""
    detail = f"a model must be a plain torch.nn.Sequential, not a {type(module).__name__}"
    require(_is_sequence(module), Reason.BAD_TRAINING_CONFIG, detail)
    layers = []
    for position, child in enumerate(_leaves(module), 1):
        try:
            if type(child) is not nn.Identity:
                layers.append(_convert(child))
        except Invalid as error:
            raise Invalid(error.reason, f"layer {position} ({type(child).__name__}) {error.detail}") from None
    return tuple(layers)


def _is_sequence(module: nn.Module) -> bool:
    return isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward


def _leaves(module: nn.Module) -> Iterator[nn.Module]:
    if isinstance(module, nn.Sequential) and _is_sequence(module):
        for child in module:
            yield from _leaves(child)
    else:
        yield module


def _convert(module: nn.Module) -> Layer:
    """The layer for a torch module. Only stock classes count, since a subclass may compute anything."""
    kind = _BY_TORCH_TYPE.get(type(module))
    if kind is None:
        supported = ", ".join(sorted(each.__name__ for each in _BY_TORCH_TYPE))
        raise Invalid(Reason.BAD_TRAINING_CONFIG, f"is not supported; use only {supported}")
    for name, expected in kind.torch_options.items():
        value = getattr(module, name)
        detail = f"has {name}={value!r}; use {name}={expected!r}"
        require(value in (expected, (expected, expected)), Reason.BAD_TRAINING_CONFIG, detail)
    return kind.from_torch(module)
