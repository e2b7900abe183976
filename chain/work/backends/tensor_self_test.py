"""The questions that `self_test.py` asks of a back end before it may run a graph."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.backends.reference import Backend
from chain.work.backends.tensor_reference import IGNORED_TARGET
from chain.work.numerics.arrays import Array
from chain.work.numerics.elementwise import UNARY_FUNCTIONS
from chain.work.numerics.noise import random_indices, random_uniform

Answers = Iterator[NDArray[Any]]


def _noise(name: str, *shape: int) -> NDArray[np.float32]:
    return random_uniform(name.encode(), math.prod(shape), 1.7).reshape(shape)


def _answers(backend: Backend, *results: Array) -> Answers:
    """Processors differ in which NaN they give, so all count as one."""
    for result in map(backend.download, results):
        yield np.where(result == result, result, np.float32("nan"))


def graph_products(backend: Backend) -> Answers:
    """Equal lines reach the largest sums. Other lines are zero, subnormal, one outlier, or infinite."""
    a, b = _noise("a", 19, 1100), _noise("b", 1100, 290)
    a[0], a[1], a[2], a[3, 5], a[4, 1050] = np.sign(a[0]), 0, a[2] * np.float32(1e-39), 1e9, np.inf
    b[:, 0], b[:, 1], b[:, 2], b[7, 3] = a[0], -a[0], a[3], np.nan
    left, right, left_turned, right_turned = (backend.upload(matrix.copy()) for matrix in (a, b, a.T, b.T))
    bias, heads = (
        backend.upload(_noise("bias", 290)),
        backend.upload(_noise("heads", 2, 13, 3, 32)).swapaxes(1, 2),
    )
    for wide in False, True:
        scores = backend.matmul(heads, heads.swapaxes(2, 3), wide)
        yield from _answers(
            backend,
            backend.matmul(left, right, wide, bias),
            backend.matmul(left_turned.T, backend.prepare_right(right_turned.T, wide), wide),
            backend.matmul(scores, heads, wide),
        )


def graph_rows(backend: Backend) -> Answers:
    """The widths give sums of one, two and three levels. Some rows are masked in part, and one wholly."""
    for width in 13, 300, 4200:
        x, dy, weight = (
            backend.upload(_noise(name, 5, width) * np.float32(9)) for name in ("x", "dy", "weight")
        )
        y, normalized, inverse_std = backend.layer_norm(x, weight[0], weight[1], 1e-5)
        dx = backend.layer_norm_gradient(dy, normalized, inverse_std, weight[0])
        totals = backend.scatter_add_rows(7, random_indices(b"rows", width, 6)[:40], x.T[:40])
        yield from _answers(backend, y, dx, totals, backend.sum_last(x), backend.sum_first(x.T))
        yield np.array([backend.sum_of_squares(x)])
        yield from _answers(backend, *backend.cross_entropy_rows(x, np.array([0, 5, IGNORED_TARGET, 12, 1])))
        x[0, ::3], x[1, ::2], x[2] = -math.inf, -1e4, -math.inf
        shares = backend.softmax(x)
        yield from _answers(backend, shares, backend.softmax_gradient(shares, dy), backend.max_last(x))


def graph_entries(backend: Backend) -> Answers:
    """The first entries are the special values, and a subnormal that a flushing process gets wrong."""
    values = _noise("x", 1001) * _noise("spread", 1001) * _noise("more", 1001) * np.float32(25)
    values[:7] = 0.0, -0.0, 1e-39, 3e38, np.inf, -np.inf, np.nan
    x, dy = backend.upload(values), backend.upload(_noise("dy", 1001))
    for name in UNARY_FUNCTIONS:
        yield from _answers(backend, backend.unary(name, x), backend.unary_gradient(name, x, dy))
    yield from _answers(backend, backend.dropout(x, b"key", 0.3))
    averages = backend.zeros((1001,), "float32"), backend.zeros((1001,), "float32")
    for step, decay in (1, 0.0), (2, 0.01):
        direction = backend.adam_direction(
            x, averages, step, 0.9, 0.999, 1e-8, gradient_scale=0.7, weights=dy, weight_decay=decay
        )
        yield from _answers(backend, direction, *averages)


def graph_indices(backend: Backend) -> Answers:
    """What a graph does with array operators alone, where libraries could differ: ties, signs, wrapping."""
    x = backend.upload(_noise("x", 6, 70) * np.float32(4))
    whole = backend.cast(x, "int32")
    divisors = backend.cast(backend.where(whole[:1] == 0, 1, whole[:1]), "int64")
    both = backend.concatenate([backend.expand(whole[:1], (6, 70)), whole * 0x7FFFFFF1], 1)
    yield from map(backend.download, (backend.permute(both, (1, 0)), backend.running_sums(both)))
    yield from map(backend.download, (backend.cast(whole, "int64") // divisors, whole.argmax(-1)))
    yield from map(backend.download, (x.T[abs(whole[0])], backend.divide(x, x[:1])))
    yield np.array([backend.peak(x), backend.is_finite(x), backend.is_finite(x + math.nan)])
