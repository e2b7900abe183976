"""Rules for matrix products, attention and norms. Every product starts out wide."""

import math
from collections.abc import Sequence
from typing import Any

from chain.work import Shape, count_elements
from pouw_ray.models.lowering.rules.fusing import fuse_attention
from pouw_ray.models.lowering.rules.reductions import mean
from pouw_ray.models.lowering.rules.registry import Site, rule
from pouw_ray.models.lowering.values import UnsupportedError, Value, constant, count_up, value_of


@rule("linear")
def linear(site: Site, x: Value, matrix: Value, bias: Value | None = None) -> Value:
    matrix = matrix if matrix.ndim == 2 else matrix.reshape(1, *matrix.shape)
    # Read directly and not through a transpose, a frozen matrix is quantized only once.
    flipped = matrix.made_by("permute")
    is_fused = bias is not None and bias.shape == matrix.shape[:1]
    operands = [value_of(site.builder, flipped.inputs[0]) if flipped else matrix, *[bias] * is_fused]
    y = x.apply("linear", *filter(None, operands), wide=True, transposed=bool(flipped))
    return y if bias is None or is_fused else y + bias


@rule("matmul mm bmm mv dot")
def matmul(site: Site, a: Value, b: Value) -> Value:
    if b.ndim <= 2:
        return linear(site, a.cast("float32"), b.cast("float32").swap(0, -1))
    a = a if a.ndim > 1 else a.reshape(1, *a.shape)
    leading = _broadcast(a.shape[:-2], b.shape[:-2])
    a, b = (each.cast("float32").expand(*leading, *each.shape[-2:]) for each in (a, b))
    return fuse_attention(a, b) or a.apply("matmul", b, wide=True)


@rule("bilinear")
def bilinear(site: Site, a: Value, b: Value, weight: Value, bias: Value | None) -> Value:
    outputs, a_size, b_size = weight.shape
    halves = linear(site, b, weight.reshape(outputs * a_size, b_size)).reshape(*site.shape, a_size)
    y = (halves * a.reshape(*a.shape[:-1], 1, a_size)).apply("sum").reshape(*site.shape)
    return y if bias is None else y + bias


def _broadcast(*shapes: Shape) -> Shape:
    axes = max(map(len, shapes))
    columns = zip(*((1,) * (axes - len(shape)) + shape for shape in shapes), strict=True)
    return tuple(next((extent for extent in column if extent != 1), 1) for column in columns)


@rule("addmm baddbmm")
def add_product(site: Site, bias: Value, a: Value, b: Value) -> Value:
    alpha: float = site.options["alpha"]
    beta: float = site.options["beta"]
    if b.ndim == 2 and alpha == beta == 1:
        return linear(site, a, b.swap(0, 1), bias)
    product = matmul(site, a, b) * alpha
    return product + bias * beta if beta else product


@rule("scaled_dot_product_attention")
def attention(
    site: Site, queries: Value, keys: Value, values: Value, mask: Value | None, rate: float, is_causal: bool
) -> Value:
    if site.options["enable_gqa"]:
        keys, values = (_repeat_heads(each, queries.shape[-3]) for each in (keys, values))
    if is_causal:
        m, n = queries.shape[-2], keys.shape[-2]
        mask = count_up(site.builder, m).reshape(m, 1).compare("ge", count_up(site.builder, n))
    operands = [each.expand(*site.shape[:-2], *each.shape[-2:]) for each in (queries, keys, values)]
    if mask is not None:
        # Attention broadcasts the mask by itself.
        if spread := mask.made_by("expand"):
            mask = value_of(site.builder, spread.inputs[0])
        if mask.number != constant(site.builder, True, "bool").number:
            operands.append(mask.choose(0.0, -math.inf) if mask.dtype == "bool" else mask)
    scale, depth = site.options["scale"], queries.shape[-1]
    if scale is None:
        if not isinstance(depth, int):
            raise UnsupportedError("with heads whose size varies with the batch")
        scale = 1 / math.sqrt(depth)
    widths = {"wide_scores": True, "wide_values": True}
    return operands[0].apply("attention", *operands[1:], scale=float(scale), rate=float(rate), **widths)


def _repeat_heads(x: Value, heads: Any) -> Value:
    """Grouped-query attention: each head of keys or values serves several neighbouring heads of queries."""
    *leading, groups, length, depth = x.shape
    x = x.reshape(*leading, groups, 1, length, depth).expand(*leading, groups, heads // groups, length, depth)
    return x.reshape(*leading, heads, length, depth)


@rule("layer_norm native_layer_norm")
def layer_norm(
    site: Site,
    x: Value,
    shape: Sequence[Any],
    weight: Value | None,
    bias: Value | None,
    epsilon: float,
    *_: Any,
) -> Value:
    rows = x.reshape(*x.shape[: x.ndim - len(shape)], count_elements(tuple(shape)))
    if weight is None:
        y = rows.apply("layer_norm", epsilon=float(epsilon))
        return y if bias is None else y + bias.flatten()
    affine = [each.flatten() for each in (weight, bias) if each is not None]
    return rows.apply("layer_norm", *affine, epsilon=float(epsilon))


@rule("rms_norm")
def rms_norm(
    site: Site, x: Value, shape: Sequence[Any], weight: Value | None, epsilon: float | None
) -> Value:
    rows = x.reshape(*x.shape[: x.ndim - len(shape)], count_elements(tuple(shape)))
    weights = [] if weight is None else [weight.flatten()]
    return rows.apply("rms_norm", *weights, epsilon=2.0**-23 if epsilon is None else float(epsilon))


@rule("group_norm")
def group_norm(
    site: Site, x: Value, groups: Any, weight: Value | None, bias: Value | None, epsilon: float, *_: Any
) -> Value:
    channels: Any = x.shape[1]
    rows = x.reshape(x.shape[0], groups, count_elements(x.shape[2:]) * (channels // groups))
    return _scale_channels(rows.apply("layer_norm", epsilon=float(epsilon)).reshape(*x.shape), weight, bias)


@rule("batch_norm")
def batch_norm(site: Site, x: Value, weight: Value | None, bias: Value | None, *rest: Any) -> Value:
    """Running statistics are used as they are, and never updated. Without any, the batch's own are used."""
    centre, variance, _, _, epsilon, *_ = rest
    if centre is None:
        others = [0, *range(2, x.ndim)]
        x = x - mean(site, x, others)
        return _scale_channels(x * (mean(site, x * x, others) + epsilon).function("rsqrt"), weight, bias)
    weight = weight or constant(site.builder, 1.0, "float32").expand(x.shape[1])
    bias = bias or constant(site.builder, 0.0, "float32").expand(x.shape[1])
    return x.apply("batch_norm", centre, variance, weight, bias, epsilon=float(epsilon))


@rule("_native_batch_norm_legit_no_training")
def fixed_batch_norm(site: Site, x: Value, *rest: Any) -> Value:
    weight, bias, centre, variance, momentum, epsilon = rest
    return batch_norm(site, x, weight, bias, centre, variance, False, momentum, epsilon)


@rule("instance_norm")
def instance_norm(site: Site, x: Value, weight: Value | None, bias: Value | None, *rest: Any) -> Value:
    centre, _, _, _, epsilon, *_ = rest
    if centre is None:
        return group_norm(site, x, x.shape[1], weight, bias, epsilon)
    return batch_norm(site, x, weight, bias, *rest)


def _scale_channels(x: Value, gain: Value | None, shift: Value | None) -> Value:
    shape = (x.shape[1], *[1] * (x.ndim - 2))
    x = x if gain is None else x * gain.reshape(*shape)
    return x if shift is None else x + shift.reshape(*shape)
