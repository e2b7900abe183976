"""Primitives that graphs need to move elements about, and that NumPy and torch spell differently."""

from collections.abc import Sequence

import numpy as np

from chain.work.numerics.arrays import Array


class RearrangingMixin:
    """The part of a back end that moves elements about, here in NumPy. None of it rounds anything."""

    def permute(self, x: Array, order: Sequence[int]) -> Array:
        """A view."""
        return x.transpose(order)

    def expand(self, x: Array, shape: Sequence[int]) -> Array:
        """A view, which must not be written to."""
        return np.broadcast_to(x, shape)

    def slide(self, x: Array, axis: int, size: int) -> Array:
        """A view of every `size` neighbours along one axis, which lie along a new last axis."""
        return np.lib.stride_tricks.sliding_window_view(x, size, axis)

    def strides_of(self, x: Array) -> tuple[int, ...]:
        """How x lies in memory. That may guide a loop's order, but must never change a result."""
        return tuple(x.strides)

    def concatenate(self, parts: Sequence[Array], axis: int) -> Array:
        return np.concatenate(parts, axis)

    def running_sums(self, x: Array) -> Array:
        """Of integers, along the last axis, as int64."""
        return x.cumsum(axis=-1, dtype=np.int64)
