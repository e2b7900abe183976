"""Rules for operators that look elements up. All of them become `take`, which reads rows of a table."""

from collections.abc import Sequence
from typing import Any

from chain.work import count_elements
from pouw_ray.models.lowering.rules.registry import Site, rule
from pouw_ray.models.lowering.values import UnsupportedError, Value, count_up


@rule("embedding")
def embedding(
    site: Site, table: Value, indices: Value, padding_row: int, by_frequency: bool, *_: Any
) -> Value:
    if by_frequency:
        raise UnsupportedError("with scale_grad_by_freq")
    return table.apply("take", indices, padding_row=padding_row if padding_row >= 0 else None)


@rule("index_select")
def index_select(site: Site, x: Value, axis: int, indices: Value) -> Value:
    return x.swap(0, axis).apply("take", indices).swap(0, axis)


@rule("flip")
def flip(site: Site, x: Value, axes: Sequence[int]) -> Value:
    for axis in axes:
        x = index_select(site, x, axis, count_up(site.builder, x.shape[axis]) * -1 + (x.shape[axis] - 1))
    return x


@rule("gather")
def gather(site: Site, x: Value, axis: int, indices: Value) -> Value:
    grid = [
        count_up(site.builder, extent).reshape(extent, *[1] * (x.ndim - 1 - each))
        for each, extent in enumerate(indices.shape)
    ]
    grid[axis] = indices
    return _look_up(x, grid)


@rule("index.Tensor _unsafe_index")
def index(site: Site, x: Value, indices: Sequence[Value | None]) -> Value:
    """NumPy's advanced indexing, with None for an axis that is taken whole."""
    given = {axis: each for axis, each in enumerate(indices) if each is not None}
    if any(each.dtype == "bool" for each in given.values()):
        raise UnsupportedError("with a mask, whose result has a size that depends on the data")
    others = [axis for axis in range(x.ndim) if axis not in given]
    from_start = [each.compare("lt", 0).choose(each + x.shape[axis], each) for axis, each in given.items()]
    found = _look_up(x.permute([*given, *others]), from_start)
    # The indices' own axes come first, unless the indexed axes were neighbours, whose place they then take.
    first, added = min(given), found.ndim - len(others)
    if max(given) - first >= len(given):
        return found
    return found.permute([*range(added, added + first), *range(added), *range(added + first, found.ndim)])


@rule("index_put")
def put_where(site: Site, x: Value, indices: Sequence[Value | None], new: Value, accumulate: bool) -> Value:
    mask = indices[0]
    if len(indices) > 1 or mask is None or mask.dtype != "bool" or count_elements(new.shape) != 1:
        raise UnsupportedError("except to put one number where a mask is true")
    mask = mask.reshape(*mask.shape, *[1] * (x.ndim - mask.ndim))
    return mask.choose(x + new.reshape() if accumulate else new.reshape(), x)


@rule("one_hot")
def one_hot(site: Site, x: Value, classes: int) -> Value:
    return x.reshape(*x.shape, 1).compare("eq", count_up(site.builder, site.shape[-1]))


def _look_up(x: Value, indices: Sequence[Value]) -> Value:
    """x[i, j, ...] for indices that broadcast together, as one index into the leading axes laid flat."""
    leading, rest = x.shape[: len(indices)], x.shape[len(indices) :]
    flat = indices[0]
    for extent, each in zip(leading[1:], indices[1:], strict=True):
        flat = flat * extent + each
    return x.reshape(count_elements(leading), *rest).apply("take", flat)
