"""Every kind of layer that a model may contain.

A layer is a frozen record of its options, which goes on the chain in a task's definition. It holds no
weights: each pass hands it a `LayerPass` with those. Start at `base.py`, which says what a layer provides.
The kinds are in `linear.py`, `activations.py`, `spatial.py` and `regularizers.py`.

A new kind is one subclass of `BaseLayer` with a new tag, named in the union below. If it is written with the
back end's operations, it runs on every back end. docs/arithmetic.md lists the tests that must name it.
"""

from typing import get_args

from chain.work.layers.activations import LeakyRelu, Relu, Sigmoid, Tanh
from chain.work.layers.graph_model import GraphModel, WeightGroup
from chain.work.layers.linear import Conv2d, Dense
from chain.work.layers.regularizers import BatchNorm, Dropout
from chain.work.layers.spatial import AvgPool, Flatten, MaxPool

ListedLayer = (
    Dense | Conv2d | MaxPool | AvgPool | BatchNorm | Dropout | Flatten | Relu | LeakyRelu | Sigmoid | Tanh
)
Layer = ListedLayer | GraphModel
# The kinds that a task file may list.
LAYERS: dict[str, type[Layer]] = {kind.kind(): kind for kind in get_args(ListedLayer)}
ACTIVATIONS = {name: kind for name, kind in LAYERS.items() if kind.__module__ == Relu.__module__}

__all__ = [
    "ACTIVATIONS",
    "LAYERS",
    "AvgPool",
    "BatchNorm",
    "Conv2d",
    "Dense",
    "Dropout",
    "Flatten",
    "GraphModel",
    "Layer",
    "LeakyRelu",
    "MaxPool",
    "Relu",
    "Sigmoid",
    "Tanh",
    "WeightGroup",
]
