"""A model on its way to becoming a graph: which of its weights train, which are new, and in what groups."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

import torch
from torch import nn

from chain.work import GraphWeight, Rows
from pouw_ray.data import Layout
from pouw_ray.models.lowering import LoweredModule, lower
from pouw_ray.pretrained import lora
from pouw_ray.pretrained.hub import PublishedModel
from pouw_ray.pretrained.inputs import Preprocessing
from pouw_ray.pretrained.provenance import (
    GROUPS,
    Adapters,
    Own,
    Published,
    Seeded,
    TargetScaling,
    WeightOrigin,
)
from pouw_ray.pretrained.published import PublishedTensors

_PREFIX = "model."
_MEASURED_ROWS = 4


class Wrapper(nn.Module):
    """Gives a model the form of a graph: one tensor in, and one out."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model


@dataclass
class Trainable:
    """A model with its data. Names are those of the model's own state_dict, without the wrapper's."""

    wrapper: Wrapper
    rows: Rows
    layout: Layout
    # The parameters that have the head's rate, and that train in full beside adapters.
    head: set[str]
    notes: tuple[str, ...]
    published: PublishedModel | None = None
    preprocessing: Preprocessing | None = None
    seeded: dict[str, Seeded] = field(default_factory=dict)
    adapters: Adapters | None = None
    target_units: TargetScaling | None = None

    @property
    def has_tokens(self) -> bool:
        return self.preprocessing is not None and self.preprocessing.modality == "text"

    @property
    def is_language_model(self) -> bool:
        return self.preprocessing is not None and self.preprocessing.objective == "language_model"

    def count_weights(self, only_trained: bool = False) -> int:
        return sum(it.numel() for it in self.wrapper.parameters() if it.requires_grad or not only_trained)

    @torch.no_grad()
    def measure_head_input(self) -> float:
        """The sum of the magnitudes that enter a layer of the head for one row, at the largest such layer."""
        sums = [0.0]

        def measure(layer: nn.Module, inputs: tuple[torch.Tensor, ...]) -> None:
            sums.append(float(inputs[0].abs().sum(-1).mean()))

        with ExitStack() as hooks:
            for name, layer in self.wrapper.model.named_modules():
                if isinstance(layer, nn.Linear) and f"{name}.weight" in self.head:
                    hooks.enter_context(layer.register_forward_pre_hook(measure))
            self.wrapper(torch.tensor(self.rows.features[:: math.ceil(len(self.rows) / _MEASURED_ROWS)]))
        return max(sums)

    def add_adapters(self, rank: int, alpha: float, targets: Sequence[str] | None, seed: int) -> None:
        model = self.wrapper.model
        layers = lora.choose_layers(model, self.head, targets)
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(parameter.requires_grad and name in self.head)
        self.adapters, new = lora.add_adapters(model, layers, rank, alpha)
        self.seeded |= new
        draw_weights(model, new, seed)

    def lower(self, max_rows: int) -> LoweredModule:
        """With the model's own names for its weights."""
        state, features = self.wrapper.state_dict(), self.rows.features

        def find_group(name: str) -> int:
            # Biases and the gains of norms have one axis.
            return GROUPS.index((name.removeprefix(_PREFIX) in self.head, state[name].ndim > 1))

        max_length = features.shape[-1] if self.has_tokens else None
        lowered = lower(
            self.wrapper, features[:2], max_rows=max_rows, max_length=max_length, group_of=find_group
        )
        names = tuple(tuple(name.removeprefix(_PREFIX) for name in keys) for keys in lowered.names)
        return lowered._replace(names=names)

    def trace_origins(self, lowered: LoweredModule) -> tuple[WeightOrigin, ...]:
        keys = PublishedTensors(self.published).list_keys_by_hash() if self.published else {}

        def find_source(weight: GraphWeight, names: tuple[str, ...]) -> Published | Seeded | Own:
            if names and names[0] in self.seeded:
                return self.seeded[names[0]]
            if names and weight.hash in keys:
                # Several tensors may be equal, such as biases of zero.
                return Published(max(keys[weight.hash], key=names[0].endswith))
            return Own()

        pairs = zip(lowered.graph.weights, lowered.names, strict=True)
        return tuple(WeightOrigin(names, find_source(weight, names)) for weight, names in pairs)


def draw_weights(model: nn.Module, seeded: Mapping[str, Seeded], seed: int) -> None:
    for name, source in seeded.items():
        parameter = model.get_parameter(name)
        parameter.data = torch.from_numpy(source.draw(seed, name, tuple(parameter.shape)))
