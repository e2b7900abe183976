"""The closed set of operations. Every class in these modules that has a tag belongs to it.

Start at `base.py`, which says what an operation is made of. docs/graphs.md says how to add one.

- `sources.py` makes tensors from nothing, and `movement.py` moves their elements about.
- `elementwise.py` works on each element, and `reductions.py` along the last axis. `norms.py` normalises.
- `products.py` multiplies matrices.
- `windows.py` pools images, and `convolutions.py` convolves them.
"""

import operator
from collections.abc import Iterator
from functools import reduce
from typing import TYPE_CHECKING

from chain.work.graph.operations import (
    convolutions,
    elementwise,
    movement,
    norms,
    products,
    reductions,
    sources,
    windows,
)
from chain.work.graph.operations.base import Operation


def _tagged_classes() -> Iterator[type[Operation]]:
    for module in (sources, elementwise, movement, reductions, norms, products, windows, convolutions):
        for each in vars(module).values():
            if isinstance(each, type) and issubclass(each, Operation) and each.__struct_config__.tag:
                yield each


OPERATIONS = {each.kind(): each for each in _tagged_classes()}

if TYPE_CHECKING:
    Node = Operation
else:
    # The decoder needs the union of the classes, and tells them apart by their tags.
    Node = reduce(operator.or_, OPERATIONS.values())
