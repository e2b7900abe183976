"""Primitives that graphs need to move elements about, and that NumPy and torch spell differently."""

from collections.abc import Sequence

import numpy as np

from chain.work.numerics.arrays import Array


class Rearranging:
    """In NumPy. None of these rounds anything."""

    def permute(self, x: Array, order: Sequence[int]) -> Array:
        """A view."""
        return x.transpose(order)

    def expand(self, x: Array, shape: Sequence[int]) -> Array:
        """A view, which must not be written to."""
        return np.broadcast_to(x, shape)

    def concatenate(self, parts: Sequence[Array], axis: int) -> Array:
        return np.concatenate(parts, axis)

    def running_sums(self, x: Array) -> Array:
        """Of integers, along the last axis, as int64."""
        return x.cumsum(axis=-1, dtype=np.int64)
