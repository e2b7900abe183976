"""Every kind of layer that a layer list may contain: the operations of the first arithmetic.

A layer is a frozen record of its options, which goes on the chain in a task's definition. Its class has its
shape rule, its forward pass and its gradient, and the executor hands it its weights as inputs. Start at
`base.py`. The kinds are in `linear.py`, `activations.py`, `spatial.py` and `regularizers.py`.

The first arithmetic is released, so this set is closed. New operations go into `graph/operations/`, and
`graph_model.py` is how a graph takes the place of the list. `bins.py` is the one layer that the third
arithmetic adds.
"""

from typing import get_args

from chain.work.layers.activations import LeakyRelu, Relu, Sigmoid, Tanh
from chain.work.layers.bins import QuantileBins
from chain.work.layers.graph_model import GraphModel, WeightGroup
from chain.work.layers.linear import Conv2d, Dense
from chain.work.layers.regularizers import BatchNorm, Dropout
from chain.work.layers.spatial import AvgPool, Flatten, MaxPool

ListedLayer = (
    Dense | Conv2d | MaxPool | AvgPool | BatchNorm | Dropout | Flatten | Relu | LeakyRelu | Sigmoid | Tanh
)
Layer = ListedLayer | QuantileBins | GraphModel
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
    "QuantileBins",
    "Relu",
    "Sigmoid",
    "Tanh",
    "WeightGroup",
]
