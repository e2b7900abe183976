"""Finds formulas that models spell out, and gives one node for each in place of many passes over memory.

Each function is shown the operands of a formula's last step, and gives None if they are something else. The
nodes of the earlier steps are dropped in the end, unless something else reads them.
"""

import math
from functools import reduce

from pouw_ray.models.lowering.values import Value

_MAX_ATTENTION_SCALE = 1 << 20


def fuse_product(a: Value, b: Value) -> Value | None:
    """For a * b."""
    fusions = _as_gelu, _as_silu, _as_rms_norm, _as_weighted_norm, _as_scaled_input
    return next(filter(None, (fuse(*pair) for fuse in fusions for pair in ((a, b), (b, a)))), None)


def _as_gelu(half: Value, rest: Value) -> Value | None:
    """Equal nodes get equal numbers, so this writes the formula again and compares the numbers."""
    x, factor = _split_constant(half, "multiply")
    if factor != 0.5 or not rest.made_by("add"):
        return None
    inner = (x + x * x * x * 0.044715) * math.sqrt(2 / math.pi)
    return x.function("gelu_tanh") if (inner.function("tanh") + 1.0).number == rest.number else None


def _as_silu(x: Value, gate: Value) -> Value | None:
    return x.function("silu") if _argument_of(gate, "sigmoid") == x else None


def _as_rms_norm(x: Value, inverse: Value) -> Value | None:
    padded = _argument_of(inverse, "rsqrt")
    if padded is None or not x.shape:
        return None
    mean, epsilon = _split_constant(padded, "add")
    if epsilon is None or not 0 <= epsilon <= 1 or ((x * x).apply("sum") / x.shape[-1]) != mean:
        return None
    return x.apply("rms_norm", epsilon=epsilon)


def _as_weighted_norm(normalized: Value, weight: Value) -> Value | None:
    inputs = normalized.inputs_of("rms_norm")
    if len(inputs) != 1 or weight.shape != normalized.shape[-1:] or weight.dtype != "float32":
        return None
    return inputs[0].apply("rms_norm", weight, epsilon=normalized.made_by("rms_norm").epsilon)


def _as_scaled_input(y: Value, factor: Value) -> Value | None:
    """LoRA scales the output of its second product, whose input has only a few columns."""
    inputs = y.inputs_of("linear")
    if len(inputs) != 2 or factor.as_float() is None:
        return None
    (x, matrix), bounds = inputs, y.builder.bounds
    if bounds.at_largest(x.shape[-1]) >= bounds.at_largest(y.shape[-1]):
        return None
    return (x * factor).apply("linear", matrix, wide=True, transposed=y.made_by("linear").transposed)


def fuse_attention(shares: Value, values: Value) -> Value | None:
    """For shares @ values, where the shares are dropout(softmax(queries @ keys.T * scale + masks))."""
    rate = 0.0
    if dropout := shares.made_by("dropout"):
        rate, (shares,) = dropout.rate, shares.inputs_of("dropout")
    found = _find_scores(shares.inputs_of("softmax")[0], 2) if shares.made_by("softmax") else None
    if found is None or found[0].shape != shares.shape:
        return None
    product, scale, masks = found
    queries, keys = product.inputs_of("matmul")
    mask = [reduce(Value.__add__, masks)] if masks else []
    widths = {"wide_scores": True, "wide_values": True}
    return queries.apply("attention", keys.swap(-1, -2), values, *mask, scale=scale, rate=rate, **widths)


def _find_scores(scores: Value, most_masks: int) -> tuple[Value, float, list[Value]] | None:
    """The product, its scale, and what was added to it."""
    terms = scores.inputs_of("add") if most_masks else []
    for first, mask in zip(terms, terms[::-1], strict=True):
        if found := _find_scores(first, most_masks - 1):
            return found[0], found[1], [*found[2], mask]
    product, factor = _split_constant(scores, "multiply")
    if scores.made_by("divide") and (divisor := scores.inputs_of("divide")[1].as_float()):
        product, factor = scores.inputs_of("divide")[0], 1 / divisor
    scale = 1.0 if factor is None else factor
    return (product, scale, []) if product.made_by("matmul") and 0 <= scale <= _MAX_ATTENTION_SCALE else None


def _split_constant(y: Value, kind: str) -> tuple[Value, float | None]:
    """x and c if y is x + c or x * c, as `kind` says, and otherwise y and None."""
    inputs = y.inputs_of(kind)
    for x, other in zip(inputs, inputs[::-1], strict=True):
        if other.as_float() is not None:
            return x, other.as_float()
    return y, None


def _argument_of(y: Value, name: str) -> Value | None:
    node = y.made_by("function")
    return y.inputs_of("function")[0] if node and node.name == name else None
