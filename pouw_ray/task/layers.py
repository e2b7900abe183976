"""The list of layers as the user writes it, where an activation may be an option of the layer before it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from chain.work import ACTIVATIONS, LAYERS, MAX_LAYERS, Layer
from pouw_ray.errors import InputError
from pouw_ray.task.section import Section, choose

TAKE_AN_ACTIVATION = ("dense", "conv2d")


@dataclass(frozen=True)
class LayerList:
    """The layers of a task file as the engine takes them, with each one's place in the user's own list."""

    layers: tuple[Layer, ...]
    # For each of the engine's layers, the entry that it came from, such as "layer 2 (dense)".
    origins: tuple[str, ...]

    def in_users_terms(self, message: str, has_bins: bool) -> str:
        """Renumber the layers in one of the engine's messages."""
        origins = ("the encoding", *self.origins) if has_bins else self.origins
        return re.sub(r"layer (\d+) \(\w+\)", lambda match: origins[int(match[1]) - 1], message)


def parse_layers(entries: Sequence[object], source: str) -> LayerList:
    layers: list[Layer] = []
    origins: list[str] = []
    for number, entry in enumerate(entries, 1):
        name, options = _split_entry(entry, f"{source}: layer {number}")
        origin = f"layer {number} ({name})"
        expanded = _expand(name, Section(options, f"{source}: {origin}"))
        layers += expanded
        origins += [origin] * len(expanded)
    if len(layers) > MAX_LAYERS:
        raise InputError(
            f"{source} has {len(layers):,} layers, counting activations, and the limit is {MAX_LAYERS}; "
            "remove some"
        )
    return LayerList(tuple(layers), tuple(origins))


def _split_entry(entry: object, heading: str) -> tuple[str, object]:
    if not isinstance(entry, Mapping):
        return choose(entry, LAYERS, "layer", heading), None
    if len(entry) != 1:
        raise InputError(f"{heading} has {len(entry)} keys; nest its options, as in dense: {{units: 10}}")
    [(name, options)] = entry.items()
    return choose(name, LAYERS, "layer", heading), options


def _expand(name: str, options: Section) -> list[Layer]:
    layer = options.build(LAYERS[name], ["activation"] if name in TAKE_AN_ACTIVATION else [])
    activation = options.values.get("activation")
    if activation is None:
        return [layer]
    kind = ACTIVATIONS[choose(activation, ACTIVATIONS, "activation", options.heading)]
    return [layer, Section(None, options.heading).build(kind)]
