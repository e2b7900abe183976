"""Runs a module and its graph side by side."""

import copy

import numpy as np
import torch
from torch import nn

from chain.work import Backend, GraphExecutor
from tests.chain.work.graph.unrounded import UnroundedBackend


class Call(nn.Module):
    """Calls `function(x, *parts)`."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


def open_executor(lowered, backend=None):
    return GraphExecutor(lowered.graph, lowered.weights.__getitem__, backend or Backend())


def kinds(lowered):
    return [getattr(node, "name", node.kind()) for node in lowered.graph.nodes]


def assert_matches_torch(module, lowered, batches, tolerance=2e-4):
    """Outputs and every weight's gradient agree, with dropout off on both sides.

    The gradients come from unrounded products, since rounding may change a ReLU's or a pool's choice.
    """
    executor = open_executor(lowered)
    calm = open_executor(lowered, UnroundedBackend()).with_nodes(
        tuple(node.replace(rate=0.0) if hasattr(node, "rate") else node for node in lowered.graph.nodes)
    )
    module = copy.deepcopy(module).eval()
    for features in batches:
        module.zero_grad()
        expected = module(torch.from_numpy(features))
        slopes = torch.randn(expected.shape, generator=torch.Generator().manual_seed(1))
        expected.backward(slopes)
        output, _ = executor.forward(features, None)
        assert_close(output, expected.detach().numpy().reshape(output.shape), 0.01, "the rounded output")
        output, tape = calm.forward(features, b"key")
        assert_close(output, expected.detach().numpy().reshape(output.shape), tolerance, "the output")
        calm.backward(tape, slopes.numpy().reshape(output.shape))
        _assert_same_gradients(module, lowered, calm.gradient, tolerance)


def _assert_same_gradients(module, lowered, gradient, tolerance):
    found = {lowered.names[place][0]: gradient[span] for place, span in lowered.graph.trained_spans().items()}
    expected = {name: each.grad for name, each in module.named_parameters() if each.grad is not None}
    # A gradient that is 0 in theory, such as that of the bias of attention's keys, is all rounding.
    floor = 0.02 * max(float(each.norm()) for each in expected.values())
    for name in found.keys() | expected.keys():
        wanted = expected[name].numpy().reshape(-1) if name in expected else 0.0
        assert_close(found.get(name, 0.0), wanted, tolerance, name, floor)


def assert_close(found, expected, tolerance, what, floor=0.0):
    error, size = np.linalg.norm(found - expected), np.linalg.norm(expected)
    assert error <= tolerance * max(size, floor), f"{what} is off by {error:.3g} in {size:.3g}"
