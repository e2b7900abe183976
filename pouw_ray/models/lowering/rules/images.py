"""Rules for convolutions, pools and resizing, in one dimension or two."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch.nn import functional

from chain.work import Shape, Size, Sweep
from pouw_ray.models.lowering.rules.indexing import flip
from pouw_ray.models.lowering.rules.layers import linear
from pouw_ray.models.lowering.rules.reductions import largest, mean
from pouw_ray.models.lowering.rules.registry import Site, rule
from pouw_ray.models.lowering.rules.shapes import pad
from pouw_ray.models.lowering.values import UnsupportedError, Value, constant, from_tensor

Numbers = Sequence[int]


def _as_images(x: Value, axes: int) -> Value:
    """[rows, channels, height, width], from a tensor with one or two axes of pixels, and perhaps no rows."""
    if axes > 2:
        raise UnsupportedError("in three dimensions")
    return x.reshape(*[1] * (axes + 2 - x.ndim), *x.shape[:-axes], *[1] * (2 - axes), *x.shape[-axes:])


def _sweeps(axes: int, *settings: Numbers) -> dict[str, Sweep]:
    """From the sizes, strides, dilations and both margins. PyTorch lets one number stand for every axis."""
    sweeps = [Sweep(*(each[axis % len(each)] for each in settings)) for axis in range(axes)]
    return {"down": sweeps[0] if axes == 2 else Sweep(), "across": sweeps[-1]}


@rule("conv1d conv2d")
def convolve(site: Site, x: Value, filters: Value, bias: Value | None, *settings: Any) -> Value:
    stride, padding, dilation, groups = settings
    sizes: Any = filters.shape[2:]
    before = after = [0] if padding == "valid" else padding
    if padding == "same":
        reaches = [(size - 1) * dilation[axis % len(dilation)] for axis, size in enumerate(sizes)]
        before, after = [each // 2 for each in reaches], [each - each // 2 for each in reaches]
    axes = len(sizes)
    images, filters = _as_images(x, axes), _as_images(filters, axes)
    sweeps = _sweeps(axes, sizes, stride, dilation, before, after)
    if 1 < groups == images.shape[1] == filters.shape[0]:
        y = images.apply("depthwise_convolution", filters, **sweeps)
    else:
        y = images.apply("convolution", filters, **sweeps, groups=groups, wide=True)
    return y if bias is None else y + bias.reshape(*bias.shape, 1, 1)


@rule("conv_transpose1d conv_transpose2d")
def convolve_transposed(site: Site, x: Value, filters: Value, bias: Value | None, *settings: Any) -> Value:
    """A plain convolution with mirrored filters, over the pixels set `stride` apart among zeros."""
    stride, padding, _, groups, dilation = settings
    shape: Any = filters.shape
    inputs, outputs, *sizes = shape
    for axis in range(-len(sizes), 0):
        step, gap, margin = (each[axis % len(each)] for each in (stride, dilation, padding))
        x, reach = x.swap(axis, -1), (sizes[axis] - 1) * gap
        x = pad(site, x.reshape(*x.shape, 1), [0, step - 1], 0).reshape(*x.shape[:-1], x.shape[-1] * step)
        x = pad(site, x, [reach - margin, site.shape[axis] + margin - x.shape[-1]], 0).swap(axis, -1)
    filters = filters.reshape(groups, inputs // groups, outputs, *sizes).swap(1, 2)
    filters = flip(
        site, filters.reshape(groups * outputs, inputs // groups, *sizes), range(2, filters.ndim - 1)
    )
    return convolve(site, x, filters, bias, [1], [0], dilation, groups)


@rule("convolution")
def convolve_any(site: Site, x: Value, filters: Value, bias: Value | None, *settings: Any) -> Value:
    stride, padding, dilation, is_transposed, extra, groups = settings
    if is_transposed:
        return convolve_transposed(site, x, filters, bias, stride, padding, extra, groups, dilation)
    return convolve(site, x, filters, bias, stride, padding, dilation, groups)


def _reach_last_window(site: Site, images: Value, axes: int, sweeps: dict[str, Sweep]) -> dict[str, Sweep]:
    """With `ceil_mode`, the last window may hang over the padding. More padding has the same effect."""
    counts = (1, *site.shape[-axes:])[-2:]
    widened = {}
    for (name, sweep), extent, count in zip(sweeps.items(), images.shape[2:], counts, strict=True):
        missing = (count - 1) * sweep.stride + (sweep.size - 1) * sweep.dilation + 1 - sweep.padded(extent)
        after = sweep.after + max(0, site.builder.bounds.least(missing))
        widened[name] = Sweep(sweep.size, sweep.stride, sweep.dilation, sweep.before, after)
    return widened


def _covers_all(extents: Shape, size: Sequence[Size]) -> bool:
    """Whether one window holds the whole image. With `ceil_mode`, it may be the larger."""
    spares = (size[axis % len(size)] - extent for axis, extent in enumerate(extents))
    return all(isinstance(spare, int) and spare >= 0 for spare in spares)


def _max_pool(axes: int, site: Site, x: Value, size: Numbers, stride: Numbers, *settings: Any) -> Value:
    padding, dilation, _ = settings
    if _covers_all(x.shape[-axes:], size) and not any(padding) and set(dilation) == {1}:
        return largest(site, x, range(-axes, 0))
    images, sweeps = _as_images(x, axes), _sweeps(axes, size, stride or size, dilation, padding, padding)
    return images.apply("max_pool", **_reach_last_window(site, images, axes, sweeps))


def _average_pool(axes: int, site: Site, x: Value, size: Numbers, stride: Numbers, *settings: Any) -> Value:
    padding, _, counts_padding = settings[:3]
    divisor = settings[3] if axes == 2 else None
    if _covers_all(x.shape[-axes:], size) and not any(padding) and not divisor:
        return mean(site, x, range(-axes, 0))
    images, sweeps = _as_images(x, axes), _sweeps(axes, size, stride or size, [1], padding, padding)
    widened = _reach_last_window(site, images, axes, sweeps)
    sums = images.apply("sum_pool", **widened)
    if divisor or (widened == sweeps and (counts_padding or not any(padding))):
        return sums / (divisor or sweeps["down"].size * sweeps["across"].size)
    # Windows at the edges have fewer pixels that count. Pooling an image of ones tells how many.
    extents = list(images.shape[2:])
    if counts_padding:
        extents = [sweep.padded(extent) for sweep, extent in zip(sweeps.values(), extents, strict=True)]
        widened = {name: Sweep(s.size, s.stride, 1, 0, s.after - s.before) for name, s in widened.items()}
    return sums / constant(site.builder, 1.0, "float32").expand(1, 1, *extents).apply("sum_pool", **widened)


def _adaptive_max_pool(axes: int, site: Site, x: Value, counts: Numbers) -> Value:
    extents: Any = x.shape[-axes:]
    if all(count == 1 for count in counts):
        return largest(site, x, range(-axes, 0))
    if not all(isinstance(extent, int) for extent in extents):
        raise UnsupportedError("along an axis that varies with the batch")
    for axis, extent, count in zip(range(-axes, 0), extents, counts, strict=True):
        starts, stops = (
            torch.arange(count) * extent // count,
            -(torch.arange(1, count + 1) * -extent // count),
        )
        # A window that is shorter than the others repeats its last pixel.
        places = (starts[:, None] + torch.arange(int((stops - starts).max()))).minimum(stops[:, None] - 1)
        windows = x.swap(0, axis).apply("take", from_tensor(site.builder, places))
        x = largest(site, windows, 1).reshape(count, *windows.shape[2:]).swap(0, axis)
    return x


def _adaptive_average_pool(axes: int, site: Site, x: Value, counts: Numbers) -> Value:
    if all(count == 1 for count in counts):
        return mean(site, x, range(-axes, 0))
    return _resize(site, x, axes, lambda basis, count, _: functional.adaptive_avg_pool2d(basis, (1, count)))


for _axes in (1, 2):
    rule(f"max_pool{_axes}d max_pool{_axes}d_with_indices")(partial(_max_pool, _axes))
    rule(f"avg_pool{_axes}d")(partial(_average_pool, _axes))
    rule(f"adaptive_max_pool{_axes}d")(partial(_adaptive_max_pool, _axes))
    rule(f"adaptive_avg_pool{_axes}d _adaptive_avg_pool{_axes}d")(partial(_adaptive_average_pool, _axes))


def _interpolate(mode: str, site: Site, x: Value, size: Any, align_corners: bool, factors: Any) -> Value:
    def resize_rows(basis: torch.Tensor, count: int, axis: int) -> torch.Tensor:
        target = {"size": (1, count)} if factors is None else {"scale_factor": (1.0, factors[axis])}
        return functional.interpolate(basis, mode=mode, align_corners=align_corners, **target)

    return _resize(site, x, x.ndim - 2, resize_rows)


rule("upsample_linear1d.vec upsample_bilinear2d.vec")(partial(_interpolate, "bilinear"))
rule("upsample_bicubic2d.vec")(partial(_interpolate, "bicubic"))


def _resize(
    site: Site, x: Value, axes: int, resize_rows: Callable[[torch.Tensor, int, int], torch.Tensor]
) -> Value:
    """Resizing is linear along each axis, so what PyTorch makes of an identity matrix is the map itself."""
    for axis in range(-axes, 0):
        old: Size = x.shape[axis]
        new: Size = site.shape[axis]
        if not (isinstance(old, int) and isinstance(new, int)):
            raise UnsupportedError("along an axis that varies with the batch")
        matrix = resize_rows(torch.eye(old).reshape(1, old, 1, old), new, axis).reshape(old, new)
        if old != new or not torch.equal(matrix, torch.eye(old)):
            x = linear(site, x.swap(axis, -1), from_tensor(site.builder, matrix.T)).swap(axis, -1)
    return x
