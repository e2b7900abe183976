"""Rules for operators that make tensors, or view, cut and join them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from chain.work import Size
from pouw_ray.models.lowering.rules.registry import Site, rule
from pouw_ray.models.lowering.values import Number, UnsupportedError, Value, constant, count_up

# The most inputs that one node may have.
_JOINED_AT_ONCE = 64


@rule("view.default _unsafe_view reshape flatten unflatten squeeze unsqueeze view_as reshape_as")
@rule("alias clone contiguous lift_fresh_copy to _to_copy type_as")
def keep_elements(site: Site, x: Value, *_: Any) -> Value:
    """These change the shape or the type at most, which happens to every rule's result."""
    return x


@rule("expand expand_as broadcast_to")
def expand(site: Site, x: Value, *_: Any) -> Value:
    return x.expand(*site.shape)


@rule("repeat")
def repeat(site: Site, x: Value, times: Sequence[Size]) -> Value:
    x = x.reshape(*[1] * (len(times) - x.ndim), *x.shape)
    for axis, count in enumerate(times):
        before, after = x.shape[:axis], x.shape[axis:]
        x = x.reshape(*before, 1, *after).expand(*before, count, *after)
        x = x.reshape(*before, count * after[0], *after[1:])
    return x


@rule("copy.default fill")
def overwrite(site: Site, old: Value, new: Value | Number, *_: Any) -> Value:
    return (new if isinstance(new, Value) else constant(site.builder, new, site.dtype)).expand(*site.shape)


def _filled(number: int, site: Site, *_: Any) -> Value:
    return constant(site.builder, number, site.dtype).expand(*site.shape)


rule("zeros zeros_like new_zeros zero empty empty_like new_empty")(partial(_filled, 0))
rule("ones ones_like new_ones")(partial(_filled, 1))


@rule("full full_like new_full scalar_tensor")
def full(site: Site, *arguments: Any) -> Value:
    return constant(site.builder, arguments[-1], site.dtype).expand(*site.shape)


@rule("arange")
def arange(site: Site, *limits: Number) -> Value:
    start, step = limits[0] if len(limits) > 1 else 0, limits[2] if len(limits) > 2 else 1
    return count_up(site.builder, site.shape[0]) * step + start


@rule("eye")
def identity(site: Site, *_: Any) -> Value:
    rows, columns = (count_up(site.builder, extent) for extent in site.shape)
    return rows.reshape(site.shape[0], 1).compare("eq", columns)


@rule("permute")
def permute(site: Site, x: Value, order: Sequence[int]) -> Value:
    return x.permute(order)


@rule("transpose t mT")
def transpose(site: Site, x: Value, a: int = -1, b: int = -2) -> Value:
    return x.swap(a, b) if x.ndim > 1 else x


def _from_start(site: Site, index: Size | None, extent: Size) -> Size:
    """Python's rule for a negative index."""
    if index is None:
        return 0
    if site.builder.bounds.least(index) >= 0:
        return index
    return 0 if site.builder.bounds.at_largest(extent + index) < 0 else extent + index


@rule("slice.Tensor")
def cut(site: Site, x: Value, axis: int, start: Size | None, stop: Size | None, step: int) -> Value:
    return x.slice(axis, _from_start(site, start, x.shape[axis]), site.shape[axis], step)


@rule("select.int")
def select(site: Site, x: Value, axis: int, index: Size) -> Value:
    return x.slice(axis, _from_start(site, index, x.shape[axis]), 1)


@rule("split split_with_sizes chunk")
def split(site: Site, x: Value, sizes: Any, axis: int) -> list[Value]:
    counts = [shape[axis] for shape in site.shapes]
    return [x.slice(axis, sum(counts[:place]), count) for place, count in enumerate(counts)]


@rule("unbind.int")
def unbind(site: Site, x: Value, axis: int) -> list[Value]:
    return [x.slice(axis, place, 1) for place in range(len(site.shapes))]


@rule("cat concat concatenate")
def concatenate(site: Site, parts: Sequence[Value | None], axis: int) -> Value:
    first, *others = (each.cast(site.dtype) for each in parts if each is not None)
    while others:
        now, others = others[: _JOINED_AT_ONCE - 1], others[_JOINED_AT_ONCE - 1 :]
        first = first.apply("concatenate", *now, axis=axis % first.ndim)
    return first


@rule("stack")
def stack(site: Site, parts: Sequence[Value], axis: int) -> Value:
    axis %= len(site.shape)
    return concatenate(site, [x.reshape(*x.shape[:axis], 1, *x.shape[axis:]) for x in parts], axis)


@rule("slice_scatter")
def replace_slice(
    site: Site, x: Value, part: Value, axis: int, start: Size | None, stop: Any, step: int
) -> Value:
    start, count = _from_start(site, start, x.shape[axis]), part.shape[axis]
    if step != 1:
        offsets = count_up(site.builder, x.shape[axis]) - start
        places = offsets.combine("floor_divide", step)
        is_replaced = (
            (places * step).compare("eq", offsets) * places.compare("ge", 0) * places.compare("lt", count)
        )
        spread = part.swap(0, axis).apply("take", places).swap(0, axis)
        return is_replaced.reshape(x.shape[axis], *[1] * (x.ndim - 1 - axis % x.ndim)).choose(spread, x)
    after = x.shape[axis] - start - count
    before = x.slice(axis, 0, start) if start else None
    return concatenate(site, [before, part, x.slice(axis, start + count, after) if after else None], axis)


@rule("select_scatter")
def replace_place(site: Site, x: Value, part: Value, axis: int, index: Size) -> Value:
    axis %= x.ndim
    return replace_slice(
        site, x, part.reshape(*x.shape[:axis], 1, *x.shape[axis + 1 :]), axis, index, None, 1
    )


@rule("constant_pad_nd")
def pad(site: Site, x: Value, margins: Sequence[Size], fill: Number) -> Value:
    """`margins` has a pair for each axis, from the last axis backward. A negative margin cuts."""
    for axis, before, after in zip(range(x.ndim)[::-1], margins[::2], margins[1::2], strict=False):
        if not (isinstance(before, int) and isinstance(after, int)):
            raise UnsupportedError("with margins that vary with the batch")
        x = x.slice(axis, max(-before, 0), x.shape[axis] + min(before, 0) + min(after, 0))
        filler = constant(site.builder, fill, x.dtype)
        left, right = (
            filler.expand(*x.shape[:axis], margin, *x.shape[axis + 1 :]) if margin > 0 else None
            for margin in (before, after)
        )
        x = concatenate(site, [left, x, right], axis)
    return x
