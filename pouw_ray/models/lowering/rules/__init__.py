"""How to write each ATen operator in a graph's operations. Importing a module here registers its rules.

`registry.py` has the table, and the decorator `rule`. Start at `activations.py`, whose rules are short.

- `arithmetic.py` works on each element, and `reductions.py` along axes.
- `shapes.py` makes, views, cuts and joins tensors, and `indexing.py` looks elements up.
- `layers.py` has products, attention and norms, `images.py` convolutions and pools, and `recurrent.py` RNNs.
- `fusing.py` finds formulas that one node can do.
"""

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
