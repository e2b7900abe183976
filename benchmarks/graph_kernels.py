"""A transformer's training step in the exact arithmetic of graphs, beside float32 PyTorch, on one thread.

    python -m benchmarks.graph_kernels [MODEL ...]

Both sides run the same stack of blocks with random weights: attention, GELU, two layer norms and dropout,
then the backward pass and AdamW. Ours calls the back end directly, so the graph's executor is not measured,
and neither are embeddings. Times are medians of CPU time, in milliseconds.
"""

import math
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from actors.runtime.tuning import tune_process
from benchmarks.harness import save
from chain.work.backends import Backend, find_first_passing
from chain.work.backends.self_test import CHECKS
from chain.work.numerics.arrays import Array

_DROPOUT, _EPSILON, _RATE, _REPEATS = 0.1, 1e-5, 1e-5, 5
Backward = Callable[[Array], Array]


@dataclass(frozen=True)
class Shape:
    rows: int
    length: int
    hidden: int
    heads: int
    blocks: int
    classes: int
    # A language model scores every token, and a classifier only the first of each row.
    scores_every_token: bool
    is_frozen: bool

    def matrices(self) -> list[tuple[int, int]]:
        """As [outputs, inputs]: query, key, value, output, up and down for each block, and then the head."""
        size = self.hidden
        return ([(size, size)] * 4 + [(4 * size, size), (size, 4 * size)]) * self.blocks + [
            (self.classes, size)
        ]


MODELS = {
    "minilm": Shape(32, 14, 384, 12, 6, 77, scores_every_token=False, is_frozen=False),
    "distilgpt2": Shape(4, 128, 768, 12, 6, 50257, scores_every_token=True, is_frozen=True),
    "vit-base": Shape(4, 197, 768, 12, 12, 10, scores_every_token=False, is_frozen=True),
}


class TimedBackend:
    """Adds up the CPU time of each of a back end's methods."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.seconds: dict[str, float] = defaultdict(float)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start = time.process_time()
            result = getattr(self.backend, name)(*arguments, **options)
            self.seconds[name] += time.process_time() - start
            return result

        return call


class ExactModel:
    """Each part gives its output, and a function that takes the output's gradient to the input's."""

    def __init__(self, shape: Shape, backend: TimedBackend, wide: bool) -> None:
        self.shape, self.backend, self.wide, self.steps = shape, backend, wide, 0
        self.weights = _random_weights(shape)
        self.matrices = _split(self.weights, shape)
        self.gain = np.ones(shape.hidden, np.float32)
        if shape.is_frozen:
            self.prepared = [[backend.prepare_right(side, wide) for side in (w.T, w)] for w in self.matrices]
        else:
            self.gradient, *self.averages = np.zeros((3, len(self.weights)), np.float32)
            self.gradients = _split(self.gradient, shape)

    def step(self, x: Array, targets: Array) -> None:
        shape, tape = self.shape, []
        for first in range(0, 6 * shape.blocks, 6):
            for part in self._attention, self._perceptron:
                x, backward = self._residual(x, *part(x, first))
                tape.append(backward)
        scored = slice(None, None, 1 if shape.scores_every_token else shape.length)
        logits, head = self._linear(x[scored], -1)
        dx = np.zeros_like(x)
        dx[scored] = head(self.backend.cross_entropy_rows(logits, targets)[1])
        while tape:
            dx = tape.pop()(dx)
        if not shape.is_frozen:
            self.steps += 1
            self.backend.adam_direction(
                self.gradient,
                self.averages,
                self.steps,
                0.9,
                0.999,
                1e-8,
                weights=self.weights,
                weight_decay=0.01,
                out=self.gradient,
            )
            self.gradient *= _RATE
            self.weights -= self.gradient

    def _linear(self, x: Array, index: int) -> tuple[Array, Backward]:
        backend, matrix = self.backend, self.matrices[index]
        there, back = self.prepared[index] if self.shape.is_frozen else (matrix.T, matrix)

        def backward(dy: Array) -> Array:
            if not self.shape.is_frozen:
                backend.matmul(dy.T, x, self.wide, out=self.gradients[index])
                backend.sum_first(dy)
            return backend.matmul(dy, back, self.wide)

        return backend.matmul(x, there, self.wide, np.zeros(len(matrix), np.float32)), backward

    def _attention(self, x: Array, first: int) -> tuple[Array, Backward]:
        backend, shape, wide = self.backend, self.shape, self.wide
        scale = 1 / math.sqrt(shape.hidden // shape.heads)

        def split(y: Array) -> Array:
            return y.reshape(shape.rows, shape.length, shape.heads, -1).swapaxes(1, 2)

        def merge(y: Array) -> Array:
            return y.swapaxes(1, 2).reshape(x.shape)

        projections = [self._linear(x, first + place) for place in range(3)]
        query, key, value = (split(y) for y, _ in projections)
        shares = backend.softmax(backend.matmul(query, key.mT, wide) * scale)
        kept = backend.dropout(shares, b"shares", _DROPOUT)
        y, output = self._linear(merge(backend.matmul(kept, value, wide)), first + 3)

        def backward(dy: Array) -> Array:
            mixed = split(output(dy))
            slopes = backend.dropout(backend.matmul(mixed, value.mT, wide), b"shares", _DROPOUT)
            scores = backend.softmax_gradient(shares, slopes) * scale
            pairs = zip(projections, ((scores, key), (scores.mT, query), (kept.mT, mixed)), strict=True)
            dq, dk, dv = (back(merge(backend.matmul(*pair, wide))) for (_, back), pair in pairs)
            return dq + dk + dv

        return y, backward

    def _perceptron(self, x: Array, first: int) -> tuple[Array, Backward]:
        hidden, up = self._linear(x, first + 4)
        y, down = self._linear(self.backend.unary("gelu", hidden), first + 5)
        return y, lambda dy: up(self.backend.unary_gradient("gelu", hidden, down(dy)))

    def _residual(self, x: Array, branch: Array, inner: Backward) -> tuple[Array, Backward]:
        backend = self.backend
        total = x + backend.dropout(branch, b"branch", _DROPOUT)
        y, normalized, inverse_std = backend.layer_norm(total, self.gain, self.gain * 0, _EPSILON)

        def backward(dy: Array) -> Array:
            if not self.shape.is_frozen:
                backend.sum_first(dy * normalized)
                backend.sum_first(dy)
            dx = backend.layer_norm_gradient(dy, normalized, inverse_std, self.gain)
            return dx + inner(backend.dropout(dx, b"branch", _DROPOUT))

        return y, backward


class TorchModel:
    """The same step, with torch's fused attention and its fused AdamW."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.linears = [
            (torch.from_numpy(w), torch.zeros(len(w))) for w in _split(_random_weights(shape), shape)
        ]
        self.norm = torch.ones(shape.hidden), torch.zeros(shape.hidden)
        weights = [
            each.requires_grad_(not shape.is_frozen) for pair in (*self.linears, self.norm) for each in pair
        ]
        self.optimizer = torch.optim.AdamW(weights, _RATE, fused=True)

    def step(self, x: Array, targets: Array) -> None:
        shape, x = self.shape, torch.from_numpy(x).requires_grad_()
        for first in range(0, 6 * shape.blocks, 6):
            *projections, output, up, down = self.linears[first : first + 6]
            query, key, value = (
                functional.linear(x, *each).view(shape.rows, shape.length, shape.heads, -1).transpose(1, 2)
                for each in projections
            )
            mixed = functional.scaled_dot_product_attention(query, key, value, dropout_p=_DROPOUT)
            x = self._residual(x, functional.linear(mixed.transpose(1, 2).reshape(x.shape), *output))
            x = self._residual(x, functional.linear(functional.gelu(functional.linear(x, *up)), *down))
        logits = functional.linear(x[:: 1 if shape.scores_every_token else shape.length], *self.linears[-1])
        torch.autograd.backward(functional.cross_entropy(logits, torch.from_numpy(targets), reduction="sum"))
        self.optimizer.step()
        self.optimizer.zero_grad()

    def _residual(self, x: Array, branch: Array) -> Array:
        return functional.layer_norm(
            x + functional.dropout(branch, _DROPOUT), x.shape[-1:], *self.norm, _EPSILON
        )


def _random_weights(shape: Shape) -> Array:
    weights = np.random.default_rng(0).standard_normal(sum(map(math.prod, shape.matrices())), np.float32)
    weights *= 0.02
    return weights


def _split(flat: Array, shape: Shape) -> list[Array]:
    parts = np.split(flat, np.cumsum([math.prod(each) for each in shape.matrices()])[:-1])
    return [part.reshape(each) for part, each in zip(parts, shape.matrices(), strict=True)]


def measure(shape: Shape, backend: Backend) -> dict[str, Any]:
    """The three take turns, so that a busy machine slows them alike. The first turn only warms up."""
    x = np.random.default_rng(1).standard_normal((shape.rows * shape.length, shape.hidden), np.float32)
    targets = np.arange(len(x) if shape.scores_every_token else shape.rows) % shape.classes
    timed = {"narrow": TimedBackend(backend), "wide": TimedBackend(backend)}
    steps = {name: ExactModel(shape, each, name == "wide").step for name, each in timed.items()}
    steps["torch"] = TorchModel(shape).step
    times = defaultdict(list)
    for _ in range(1 + _REPEATS):
        for each in timed.values():
            each.seconds.clear()
        for name, step in steps.items():
            start = time.process_time()
            step(x, targets)
            times[name].append(time.process_time() - start)
    results: dict[str, Any] = {name: round(1000 * median(found[1:])) for name, found in times.items()}
    for name, each in timed.items():
        results[f"{name}, last step"] = {
            method: round(1000 * spent, 1) for method, spent in each.seconds.items()
        }
    return results


def main() -> None:
    tune_process()
    torch.set_num_threads(1)
    checks = [check for check in CHECKS if "graph" in check.needed_by]
    backend = find_first_passing(["cpu-int8", "cpu-float32"], 1, checks)
    results = {name: measure(MODELS[name], backend) for name in sys.argv[1:] or MODELS}
    save("graph_kernels", {"backend": backend.name, **results})


if __name__ == "__main__":
    main()
