"""The definition of every kernel that graphs need. Other back ends must match it bit for bit.

Arrays are float32 in torch's layout, and may be read-only or non-contiguous views. Results are new arrays.
NaN and infinity raise nothing here: they spread to the same entries on every back end, where the engine finds
them. Only the sign and payload of a NaN may differ, so one must never be hashed.
docs/graph-arithmetic.md explains the choices.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.numerics.adam import AdamFactors, adam_step
from chain.work.numerics.arrays import Array, ArrayPrimitives
from chain.work.numerics.dropout import DropoutMask, drop_entries
from chain.work.numerics.elementwise import UNARY_FUNCTIONS, log, reciprocal, vanishing_exp
from chain.work.numerics.operands import RUN_TERMS, PreparedOperand, round_run

__all__ = ["IGNORED_TARGET", "SUM_GROUP", "SUM_LANES", "PreparedOperand", "TensorReference"]

IGNORED_TARGET = -100
# A sum adds this many neighbours in order, then this many of those totals, and so on.
SUM_GROUP = 16
# A sum along the last axis keeps this many interleaved totals, as one vector register does.
SUM_LANES = 16

quietly = np.errstate(all="ignore")


class TensorReference(ArrayPrimitives):
    """The kernels of arithmetic version 2, written with the primitives so that a GPU runs them too."""

    # Products

    def matmul(
        self, a: Array, b: Array | PreparedOperand, wide: bool, bias: Array = None, out: Array = None
    ) -> Array:
        """a [..., M, K] by b [..., K, N] or [K, N], plus a bias [N]. `out` must not overlap the others.

        Each row of the result depends only on that row of a.
        """
        shape = _product_shape(a, b, wide, bias, out)
        if 0 in shape or a.shape[-1] == 0:
            result = self.zeros(shape, "float32") + (0.0 if bias is None else bias)
        else:
            result = self.multiply(a.reshape(-1, a.shape[-1]) if len(b.shape) == 2 else a, b, wide, bias, out)
        if out is None:
            return result.reshape(shape)
        if result is not out:
            out[...] = result.reshape(shape)
        return out

    @quietly
    def multiply(self, a: Array, b: Array | PreparedOperand, wide: bool, bias: Array, out: Array) -> Array:
        """`matmul` of operands that were checked, with equally many axes. It may use `out`, and return it."""
        lefts = self._round_runs(a.swapaxes(-1, -2), wide)
        rights = b.runs if isinstance(b, PreparedOperand) else self._round_runs(b, wide)
        total = None
        for (left, left_step), (right, right_step) in zip(lefts, rights, strict=True):
            # A product in floating point may give -0 where one in integers gives 0. Adding 0 settles that.
            part = self.run_product(left.swapaxes(-1, -2), right, wide) + 0.0
            part *= left_step.swapaxes(-1, -2)
            part *= right_step
            total = part if total is None else total + part
        return total if bias is None else total + bias

    def prepare_right(self, b: Array, wide: bool) -> PreparedOperand:
        """Rounds b [K, N] once. `matmul` takes the result in b's place, and gives the same bits."""
        if len(b.shape) != 2:
            raise ValueError(f"only a matrix can be prepared, not the shape {tuple(b.shape)}")
        return PreparedOperand(tuple(b.shape), wide, None if 0 in b.shape else self.prepare_runs(b, wide))

    @quietly
    def prepare_runs(self, b: Array, wide: bool) -> Any:
        """In the form that this back end's `multiply` reads."""
        return [
            (self.cast(run, "int16" if wide else "int8"), step) for run, step in self._round_runs(b, wide)
        ]

    def _round_runs(self, x: Array, wide: bool) -> Iterator[tuple[Array, Array]]:
        for start in range(0, x.shape[-2], RUN_TERMS):
            yield round_run(self, x[..., start : start + RUN_TERMS, :], wide)

    # Sums

    @quietly
    def sum_first(self, x: Array) -> Array:
        """Adds each 16 neighbours in order, starting from 0, and repeats that until one total is left."""
        while True:
            totals = self.zeros((max(-(-len(x) // SUM_GROUP), 1), *x.shape[1:]), "float32")
            for place in range(min(len(x), SUM_GROUP)):
                terms = x[place::SUM_GROUP]
                totals[: len(terms)] += terms
            if len(totals) == 1:
                return totals.reshape(tuple(x.shape[1:]))
            x = totals

    @quietly
    def sum_last(self, x: Array) -> Array:
        """Term i goes to lane i mod 16. Each lane is a `sum_first`, and then the lanes are folded in half."""
        *batch, count = x.shape
        rows, vectors = math.prod(batch), -(-count // SUM_LANES)
        padded = self.zeros((vectors * SUM_LANES, rows), "float32")
        padded[:count] = x.reshape(rows, count).T
        lanes = self.sum_first(padded.reshape(vectors, SUM_LANES, rows))
        while len(lanes) > 1:
            lanes = lanes[: len(lanes) // 2] + lanes[len(lanes) // 2 :]
        return lanes.reshape(tuple(batch))

    def max_last(self, x: Array) -> Array:
        """Adding 0 settles a tie between 0 and -0."""
        return (self.largest(x[None], -1) + 0.0).reshape(tuple(x.shape[:-1]))

    @quietly
    def sum_of_squares(self, x: Array) -> float:
        return float(self.sum_last((x * x).reshape(-1)))

    @quietly
    def scatter_add_rows(self, count: int, indices: Array, values: Array) -> Array:
        """From indices [n] and values [n, D] to [count, D]. Each row adds its values in their order."""
        indices = self.checked_indices(indices, count, values)
        totals = self.zeros((count, values.shape[1]), "float32")
        # Turn t adds every row's t-th value. No row comes twice in a turn, so a GPU's threads cannot race.
        by_row = np.argsort(indices, kind="stable")
        turns = np.arange(len(indices)) - np.searchsorted(indices[by_row], indices[by_row])
        by_turn = by_row[np.argsort(turns, kind="stable")]
        sources, rows, start = self.upload(by_turn), self.upload(indices[by_turn]), 0
        for end in np.cumsum(np.bincount(turns)).tolist():
            totals[rows[start:end]] += values[sources[start:end]]
            start = end
        return totals

    def checked_indices(self, indices: Array, count: int, matrix: Array) -> NDArray[np.int64]:
        """One index below `count` for each row of the matrix, on the host. It may be there already."""
        found = self._on_host(indices)
        if len(matrix.shape) != 2 or found.shape != tuple(matrix.shape[:1]):
            raise ValueError(f"indices {found.shape} do not fit the rows of {tuple(matrix.shape)}")
        if len(found) and not 0 <= found.min() <= found.max() < count:
            raise IndexError(f"an index is outside 0 to {count - 1}")
        return found

    def _on_host(self, indices: Array) -> NDArray[np.int64]:
        return (indices if isinstance(indices, np.ndarray) else self.download(indices)).astype(np.int64)

    # Softmax and layer norm, over the last axis

    def softmax(self, x: Array) -> Array:
        """An entry more than 60 below its row's largest gives exactly 0, and a row of -inf gives zeros."""
        return self.softmax_parts(x)[0]

    @quietly
    def softmax_parts(self, x: Array) -> tuple[Array, Array, Array]:
        """The softmax, what was subtracted from each row, and the sum of each row's exponentials."""
        largest = self.max_last(x)
        shift = self.where(largest == -math.inf, 0.0, largest)
        exponentials = vanishing_exp(self, x - shift[..., None])
        total = self.sum_last(exponentials)
        return exponentials * reciprocal(self, self.where(total == 0.0, 1.0, total)[..., None]), shift, total

    @quietly
    def softmax_gradient(self, y: Array, dy: Array) -> Array:
        return (dy - self.sum_last(y * dy)[..., None]) * y

    @quietly
    def cross_entropy_rows(self, logits: Array, targets: Array) -> tuple[Array, Array]:
        """For logits [R, C]: each row's loss, and the gradient of their sum. An ignored row gets zeros."""
        targets = self._on_host(targets)
        is_ignored = targets == IGNORED_TARGET
        classes = self.checked_indices(np.where(is_ignored, 0, targets), logits.shape[-1], logits)
        truth = self.upload(np.arange(len(classes))), self.upload(classes)
        gradient, shift, total = self.softmax_parts(logits)
        losses = log(self, total) - (logits[truth] - shift)
        gradient[truth] -= 1.0
        ignored = self.upload(np.flatnonzero(is_ignored))
        losses[ignored], gradient[ignored] = 0.0, 0.0
        return losses, gradient

    @quietly
    def layer_norm(self, x: Array, weight: Array, bias: Array, epsilon: float) -> tuple[Array, Array, Array]:
        """y, and for the gradient: x normalized, and each row's 1 / deviation, of the shape x.shape[:-1]."""
        centred = x - self._mean_last(x)
        inverse_std = reciprocal(self, self.sqrt(self._mean_last(centred * centred) + epsilon))
        normalized = centred * inverse_std
        y = self.copy(normalized) if weight is None else normalized * weight
        return y if bias is None else y + bias, normalized, inverse_std.reshape(tuple(x.shape[:-1]))

    @quietly
    def layer_norm_gradient(self, dy: Array, normalized: Array, inverse_std: Array, weight: Array) -> Array:
        slopes = dy if weight is None else dy * weight
        along = normalized * self._mean_last(slopes * normalized)
        return (slopes - self._mean_last(slopes) - along) * inverse_std[..., None]

    def _mean_last(self, x: Array) -> Array:
        return self.sum_last(x)[..., None] * (1 / x.shape[-1])

    # Entry by entry

    @quietly
    def unary(self, name: str, x: Array) -> Array:
        """`name` is a key of UNARY_FUNCTIONS."""
        return UNARY_FUNCTIONS[name].value(self, x.reshape(-1)).reshape(x.shape)

    @quietly
    def unary_gradient(self, name: str, x: Array, dy: Array) -> Array:
        """x is the function's argument, and dy has its shape."""
        return UNARY_FUNCTIONS[name].gradient(self, x.reshape(-1), dy.reshape(-1)).reshape(x.shape)

    @quietly
    def dropout(self, x: Array, key: bytes, rate: float) -> Array:
        """The same key drops the same positions, so applying it to the gradient is the backward pass."""
        if rate == 0:
            return self.copy(x)
        positions = self.positions(math.prod(x.shape))
        return drop_entries(self, x.reshape(-1), positions, DropoutMask.from_key(key, rate)).reshape(x.shape)

    def adam_direction(
        self,
        gradient: Array,
        averages: Sequence[Array],
        step: int,
        beta1: float,
        beta2: float,
        epsilon: float,
        *,
        gradient_scale: float = 1.0,
        weights: Array = None,
        weight_decay: float = 0.0,
        out: Array = None,
    ) -> Array:
        """What torch's AdamW subtracts from the weights, for a learning rate of 1. Arrays are flat.

        It updates both `averages`, of the gradient and of its square, in place. `step` counts from 1.
        The gradient is first multiplied by `gradient_scale`, as clipping needs. `out` may be the gradient.
        """
        factors = AdamFactors.for_step(step, beta1, beta2, epsilon, gradient_scale)
        return self.adam_update(gradient, averages, factors, weights, weight_decay, out)

    @quietly
    def adam_update(
        self,
        gradient: Array,
        averages: Sequence[Array],
        factors: AdamFactors,
        weights: Array,
        decay: float,
        out: Array,
    ) -> Array:
        """`adam_direction`, once the step's factors are known."""
        mean, square = averages
        direction, mean[...], square[...] = adam_step(self, gradient, mean, square, factors)
        if decay:
            direction += weights * decay
        if out is None:
            return direction
        out[...] = direction
        return out


def _product_shape(a: Any, b: Any, wide: bool, bias: Array, out: Array) -> tuple[int, ...]:
    left, right = tuple(a.shape), tuple(b.shape)
    if min(len(left), len(right)) < 2 or left[-1] != right[-2] or right[:-2] not in ((), left[:-2]):
        raise ValueError(f"cannot multiply the shapes {left} and {right}")
    if isinstance(b, PreparedOperand) and b.wide != wide:
        raise ValueError("an operand was prepared for the other width of product")
    shape = (*left[:-1], right[-1])
    if (bias is not None and tuple(bias.shape) != shape[-1:]) or (out is not None and out.shape != shape):
        raise ValueError(f"the bias or the output does not fit a product of the shape {shape}")
    return shape
