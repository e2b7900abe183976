"""Every kind of layer. A new kind is one subclass of BaseLayer, named in the union below."""

from typing import get_args

from chain.work.layers.activations import LeakyRelu, Relu, Sigmoid, Tanh
from chain.work.layers.linear import Conv2d, Dense
from chain.work.layers.regularizers import BatchNorm, Dropout
from chain.work.layers.spatial import AvgPool, Flatten, MaxPool

Layer = Dense | Conv2d | MaxPool | AvgPool | BatchNorm | Dropout | Flatten | Relu | LeakyRelu | Sigmoid | Tanh
LAYERS: dict[str, type[Layer]] = {kind.kind(): kind for kind in get_args(Layer)}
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
    "Layer",
    "LeakyRelu",
    "MaxPool",
    "Relu",
    "Sigmoid",
    "Tanh",
]
