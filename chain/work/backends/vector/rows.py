"""Calls the row kernels in place of the reference. They check no bounds, so every shape is checked here."""

import math
from collections.abc import Sequence

import numpy as np

from chain.work.backends.tensor_reference import SUM_GROUP, SUM_LANES, TensorReference
from chain.work.backends.vector import row_kernels
from chain.work.backends.vector.row_kernels import KERNEL_FUNCTIONS
from chain.work.numerics.adam import AdamFactors
from chain.work.numerics.arrays import Array
from chain.work.numerics.dropout import DropoutMask


class VectorRows(TensorReference):
    """Everything for graphs but their products, on any CPU. Empty arrays are left to the reference."""

    def sum_first(self, x: Array) -> Array:
        if not x.size:
            return super().sum_first(x)
        while True:
            totals = _empty((-(-len(x) // SUM_GROUP), *x.shape[1:]))
            row_kernels.sum_row_groups(contiguous(x), len(x), x.size // len(x), totals)
            if len(totals) == 1:
                return totals.reshape(x.shape[1:])
            x = totals

    def sum_last(self, x: Array) -> Array:
        return _sum_rows(x, is_squared=False) if x.size else super().sum_last(x)

    def sum_of_squares(self, x: Array) -> float:
        return float(_sum_rows(x.reshape(-1), is_squared=True)) if x.size else 0.0

    def scatter_add_rows(self, count: int, indices: Array, values: Array) -> Array:
        indices = self.checked_indices(indices, count, values)
        totals = np.zeros((count, values.shape[1]), np.float32)
        row_kernels.scatter_add(contiguous(values), *values.shape, indices, totals)
        return totals

    def softmax_parts(self, x: Array) -> tuple[Array, Array, Array]:
        if not x.size:
            return super().softmax_parts(x)
        parts = _empty(x.shape), _empty(x.shape[:-1]), _empty(x.shape[:-1])
        row_kernels.softmax(*_as_rows(x), _scratch(x), *parts)
        return parts

    def softmax_gradient(self, y: Array, dy: Array) -> Array:
        if not y.size:
            return super().softmax_gradient(y, dy)
        dx = _empty(y.shape)
        row_kernels.softmax_gradient(*_as_rows(y), contiguous(dy, y.shape), _scratch(y), dx)
        return dx

    def layer_norm(self, x: Array, weight: Array, bias: Array, epsilon: float) -> tuple[Array, Array, Array]:
        if not x.size:
            return super().layer_norm(x, weight, bias, epsilon)
        width, results = x.shape[-1], (_empty(x.shape), _empty(x.shape), _empty(x.shape[:-1]))
        affine = _gains(weight, width), shifts(bias, width)
        row_kernels.layer_norm(*_as_rows(x), *affine, 1 / width, epsilon, _scratch(x), *results)
        return results

    def layer_norm_gradient(self, dy: Array, normalized: Array, inverse_std: Array, weight: Array) -> Array:
        if not dy.size:
            return super().layer_norm_gradient(dy, normalized, inverse_std, weight)
        width, dx = dy.shape[-1], _empty(dy.shape)
        saved = contiguous(normalized, dy.shape), contiguous(inverse_std, dy.shape[:-1])
        row_kernels.layer_norm_gradient(
            *_as_rows(dy), *saved, _gains(weight, width), 1 / width, _scratch(dy), dx
        )
        return dx

    def unary(self, name: str, x: Array) -> Array:
        if name not in KERNEL_FUNCTIONS:
            return super().unary(name, x)
        order, back = _memory_order(x)
        x = contiguous(x.transpose(order))
        y = _empty(x.shape)
        row_kernels.unary(KERNEL_FUNCTIONS.index(name), x, x.size, y)
        return y.transpose(back)

    def unary_gradient(self, name: str, x: Array, dy: Array) -> Array:
        if name not in KERNEL_FUNCTIONS:
            return super().unary_gradient(name, x, dy)
        order, back = _memory_order(x)
        x = contiguous(x.transpose(order))
        dy, dx = contiguous(dy.transpose(order), x.shape), _empty(x.shape)
        row_kernels.unary_gradient(KERNEL_FUNCTIONS.index(name), x, x.size, dy, dx)
        return dx.transpose(back)

    def dropout(self, x: Array, key: bytes, rate: float) -> Array:
        if rate == 0:
            return super().dropout(x, key, rate)
        y = _empty(x.shape)
        row_kernels.dropout(contiguous(x), x.size, *DropoutMask.from_key(key, rate), y)
        return y

    def adam_update(
        self,
        gradient: Array,
        averages: Sequence[Array],
        factors: AdamFactors,
        weights: Array,
        decay: float,
        out: Array,
    ) -> Array:
        shape, (means, squares) = gradient.shape, averages
        out = _empty(shape) if out is None else out
        if not all(is_writable(array, shape) for array in (means, squares, out)):
            return super().adam_update(gradient, averages, factors, weights, decay, out)
        decaying = contiguous(weights, shape) if decay else out, decay != 0, decay
        numbers = np.array(factors, np.float32)
        row_kernels.adam(contiguous(gradient), gradient.size, means, squares, numbers, *decaying, out)
        return out


def contiguous(x: Array, shape: tuple[int, ...] | None = None) -> Array:
    """x itself if a kernel can read it in order, or else a copy."""
    if shape is not None and x.shape != shape:
        raise ValueError(f"a kernel expected the shape {shape} and was given {x.shape}")
    return np.asarray(x, order="C")


def is_writable(x: Array, shape: tuple[int, ...]) -> bool:
    """Whether a kernel may fill x in order."""
    return bool(x.shape == shape and x.flags.c_contiguous and x.flags.writeable)


def shifts(bias: Array, width: int) -> Array:
    """Adding -0 changes no number, not even -0, so it stands in for a bias that is absent."""
    return np.full(width, -0.0, np.float32) if bias is None else contiguous(bias, (width,))


def _memory_order(x: Array) -> tuple[list[int], list[int]]:
    """The axes from the widest stride to the narrowest, and the permutation that undoes that.

    A convolution's result has its channels last in memory, and the next one wants them there.
    """
    order = sorted(range(x.ndim), key=lambda axis: -abs(x.strides[axis]))
    return order, sorted(range(x.ndim), key=order.__getitem__)


def _gains(weight: Array, width: int) -> Array:
    return np.ones(width, np.float32) if weight is None else contiguous(weight, (width,))


def _empty(shape: tuple[int, ...]) -> Array:
    return np.empty(shape, np.float32)


def _as_rows(x: Array) -> tuple[Array, int, int]:
    return contiguous(x), math.prod(x.shape[:-1]), x.shape[-1]


def _scratch(x: Array) -> Array:
    return _empty((x.shape[-1] // (SUM_GROUP * SUM_LANES) + 1, SUM_LANES))


def _sum_rows(x: Array, is_squared: bool) -> Array:
    totals = _empty(x.shape[:-1])
    row_kernels.sum_rows(*_as_rows(x), is_squared, _scratch(x), totals)
    return totals
