"""Rules for operators that look elements up. Most become `take`, which reads rows of a table."""

import math
from collections.abc import Sequence
from typing import Any

from chain.work import Size, count_elements
from pouw_ray.models.lowering.rules.reductions import largest, total
from pouw_ray.models.lowering.rules.registry import Site, rule
from pouw_ray.models.lowering.values import UnsupportedError, Value, count_up

_BAG_MEAN, _BAG_MAX = 1, 2


@rule("embedding")
def embedding(
    site: Site, table: Value, indices: Value, padding_row: int, by_frequency: bool, *_: Any
) -> Value:
    if by_frequency:
        raise UnsupportedError("with scale_grad_by_freq")
    return table.apply("take", indices, padding_row=padding_row if padding_row >= 0 else None)


@rule("embedding_bag")
def embedding_bag(site: Site, table: Value, indices: Value, offsets: Value, *settings: Any) -> Value:
    by_frequency, mode, _, weights = settings[:4]
    padding_row = (*settings, None)[5]
    bags, size = _measure_bags(site, indices, offsets)
    indices = indices.reshape(bags, size)
    rows = embedding(site, table, indices, -1, by_frequency)
    rows = rows if weights is None else rows * weights.reshape(bags, size, 1)
    counts = indices.reshape(bags, size, 1).compare("ne", -1 if padding_row is None else padding_row)
    count = total(site, counts, 1)
    if mode == _BAG_MAX:
        return count.choose(largest(site, counts.choose(rows, -math.inf), 1), 0.0)
    sums = total(site, counts.choose(rows, 0.0), 1)
    return sums / count.choose(count, 1) if mode == _BAG_MEAN else sums


def _measure_bags(site: Site, indices: Value, offsets: Value) -> tuple[Size, Size]:
    """How many there are, and their size. PyTorch turns a matrix of indices into offsets a row apart."""
    factors = [each.made_by("constant") for each in offsets.inputs_of("multiply")]
    bags, size = offsets.shape[0], next((node.value for node in factors if node), 1)
    if offsets != count_up(site.builder, bags) * size or indices.shape != (bags * size,):
        raise UnsupportedError("with offsets; give it a matrix of indices, filled out with its padding_idx")
    return bags, size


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
    x, indices = x.swap(axis, -1), indices.swap(axis, -1)
    for each, extent in enumerate(indices.shape[:-1]):
        x = x.slice(each, 0, extent)
    return x.apply("gather", indices).swap(axis, -1)


@rule("unfold")
def unfold(site: Site, x: Value, axis: int, size: int, step: int) -> Value:
    axis %= x.ndim
    count = site.shape[axis]
    places = count_up(site.builder, count).reshape(count, 1) * step + count_up(site.builder, size)
    found = index(site, x, [*[None] * axis, places])
    return found.permute([*range(axis + 1), *range(axis + 2, found.ndim), axis + 1])


@rule("diagonal")
def diagonal(site: Site, x: Value, offset: int, first: int, second: int) -> Value:
    axes, places = [first % x.ndim, second % x.ndim], count_up(site.builder, site.shape[-1])
    x = x.permute([*axes, *(axis for axis in range(x.ndim) if axis not in axes)])
    found = _look_up(x, [places + max(-offset, 0), places + max(offset, 0)])
    return found.permute([*range(1, found.ndim), 0])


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


def last_marked(x: Value, mask: Value) -> Value:
    """From [rows, length, width], each row's last place at which the mask [rows, length] is true."""
    rows, length = mask.shape
    places = (mask * count_up(x.builder, length)).apply("argmax").flatten()
    return _look_up(x, [count_up(x.builder, rows), places])


def _look_up(x: Value, indices: Sequence[Value]) -> Value:
    """x[i, j, ...] for indices that broadcast together, as one index into the leading axes laid flat."""
    leading, rest = x.shape[: len(indices)], x.shape[len(indices) :]
    flat = indices[0]
    for extent, each in zip(leading[1:], indices[1:], strict=True):
        flat = flat * extent + each
    return x.reshape(count_elements(leading), *rest).apply("take", flat)
