"""The operands of exact matrix products, and where a model's matrices lie among its weights."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chain.work.numerics.arrays import Array


@dataclass(eq=False, slots=True)
class QuantizedTensor:
    """A tensor rounded to whole numbers within `levels`, which stands for `integers * step`.

    The step is one float32, or one for each row of the batch.
    """

    integers: Array
    step: Any
    levels: int

    def holding(self, integers: Array) -> "QuantizedTensor":
        """Other integers on the same scale, such as this tensor's own in a new arrangement."""
        return QuantizedTensor(integers, self.step, self.levels)

    def transposed(self) -> "QuantizedTensor":
        return QuantizedTensor(self.integers.T, self.step, self.levels)


# The two operands of a product.
Factors = tuple[QuantizedTensor, QuantizedTensor]


class MatrixLayout:
    """Where the weight matrices lie in a model's flat vector of weights, in ascending order.

    `spans` are the matrices' slices, `gaps` are the slices around them, and `bounds` is `spans` as an array.
    """

    def __init__(self, starts: list[int], shapes: list[tuple[int, int]]) -> None:
        self.shapes = shapes
        self.spans = [
            slice(start, start + math.prod(shape)) for start, shape in zip(starts, shapes, strict=True)
        ]
        ends = [0, *(span.stop for span in self.spans)]
        self.gaps = [
            slice(end, start) for end, start in zip(ends, [*starts, None], strict=True) if end != start
        ]
        self.bounds = np.array([(span.start, span.stop) for span in self.spans], np.int64).reshape(-1, 2)
        # A back end may note here where it last found each peak. That changes its speed, never its results.
        self.hints = np.zeros(len(shapes), np.int64)
