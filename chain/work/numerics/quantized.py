"""What products are made of."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chain.work.numerics.arrays import Array


@dataclass(eq=False, slots=True)
class QuantizedTensor:
    """Stands for `integers * step`. The step is one float32, or one for each row of the batch."""

    integers: Array
    step: Any
    levels: int

    def holding(self, integers: Array) -> "QuantizedTensor":
        return QuantizedTensor(integers, self.step, self.levels)

    def transposed(self) -> "QuantizedTensor":
        return QuantizedTensor(self.integers.T, self.step, self.levels)


# The two operands of a product.
Factors = tuple[QuantizedTensor, QuantizedTensor]


class MatrixLayout:
    """Where the matrices lie among a model's weights, in ascending order."""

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
