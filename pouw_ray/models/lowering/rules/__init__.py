"""How to write each ATen operator in a graph's operations. Importing a module here registers its rules."""

from pouw_ray.models.lowering.rules import (
    activations,
    arithmetic,
    images,
    indexing,
    layers,
    recurrent,
    reductions,
    shapes,
)
from pouw_ray.models.lowering.rules.registry import Site, find_rule

__all__ = [
    "Site",
    "activations",
    "arithmetic",
    "find_rule",
    "images",
    "indexing",
    "layers",
    "recurrent",
    "reductions",
    "shapes",
]
