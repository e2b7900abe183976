"""Layers run in the plainest way, with no executor and nothing fused."""

import numpy as np

from chain.work.backends import Backend
from chain.work.graph.operations.base import Call, PassContext
from chain.work.layers import Conv2d, Dense


def run_layers(layers, weights, x, levels, noise_key, find_gradient):
    """The output, the input's gradient, and each weight's flat gradient. `weights` are by layer."""
    backend, calls = Backend(), []
    context = PassContext(backend, x.shape[-1], 0, noise_key, {})
    for index, (layer, own) in enumerate(zip(layers, weights, strict=True)):
        inputs = [x, *own]
        if isinstance(layer, Dense | Conv2d):
            inputs[:2] = (
                backend.quantize(x, levels),
                backend.quantize(own[0].reshape(len(own[1]), -1), levels),
            )
        calls.append(Call(context, index, [True] * len(inputs), [None] * len(inputs)))
        x = layer.forward(calls[-1], inputs)
    gradient, found = find_gradient(x), []
    for layer, own, call in reversed([*zip(layers, weights, calls, strict=True)]):
        gradient, *shares = (
            backend.product(*share) if isinstance(share, tuple) else share
            for share in layer.backward(call, gradient)
        )
        found[:0] = map(_written, shares, own)
    return x, gradient, *found


def _written(share, weight):
    if not callable(share):
        return share.ravel()
    share(out := np.empty_like(weight))
    return out
