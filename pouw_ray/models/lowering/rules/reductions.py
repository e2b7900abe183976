"""Rules for operators that work along axes. A graph works along the last one, so they move theirs there."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from chain.work import Size, count_elements
from pouw_ray.models.lowering.rules.arithmetic import absolute, power
from pouw_ray.models.lowering.rules.registry import Site, rule
from pouw_ray.models.lowering.values import UnsupportedError, Value, count_up

# None or an empty list stands for all the axes.
Axes = int | Sequence[int] | None


def _listed(x: Value, axes: Axes) -> list[int]:
    chosen = [axes] if isinstance(axes, int) else axes or range(x.ndim)
    return sorted(axis % x.ndim for axis in chosen) if x.ndim else []


def _count(x: Value, axes: Axes) -> Size:
    return count_elements(tuple(x.shape[axis] for axis in _listed(x, axes)))


def _reduce(x: Value, axes: Axes, along_last: Callable[[Value], Value]) -> Value:
    """The reduced axes stay, with length 1."""
    reduced = _listed(x, axes)
    kept = [axis for axis in range(x.ndim) if axis not in reduced]
    rows = x.permute(kept + reduced).reshape(*(x.shape[axis] for axis in kept), _count(x, axes))
    return along_last(rows).reshape(*(1 if axis in reduced else each for axis, each in enumerate(x.shape)))


@rule("sum")
def total(site: Site, x: Value, axes: Axes = None, *_: Any) -> Value:
    return _reduce(
        x.cast("float32" if site.dtype == "float32" else "int32"), axes, lambda rows: rows.apply("sum")
    )


@rule("mean")
def mean(site: Site, x: Value, axes: Axes = None, *_: Any) -> Value:
    return total(site, x, axes) / _count(x, axes)


@rule("any")
def is_any(site: Site, x: Value, axes: Axes = None, *_: Any) -> Value:
    return total(site, x.cast("bool"), axes).compare("ne", 0)


@rule("all")
def is_all(site: Site, x: Value, axes: Axes = None, *_: Any) -> Value:
    return total(site, x.compare("eq", False), axes).compare("eq", 0)


@rule("var.correction")
def variance(site: Site, x: Value, axes: Axes = None) -> Value:
    centred, correction = x - mean(site, x, axes), site.options.get("correction")
    return total(site, centred * centred, axes) / (
        _count(x, axes) - (1 if correction is None else correction)
    )


@rule("var_mean.correction")
def variance_and_mean(site: Site, x: Value, axes: Axes = None) -> list[Value]:
    return [variance(site, x, axes), mean(site, x, axes)]


@rule("linalg_vector_norm")
def norm(site: Site, x: Value, order: float, axes: Axes, *_: Any) -> Value:
    if abs(order) == float("inf"):
        return _extreme(1 if order > 0 else -1, site, absolute(site, x), axes)
    if order <= 0:
        raise UnsupportedError(f"of order {order}")
    sums = total(site, power(site, x if order == 2 else absolute(site, x), order), axes)
    # A root's gradient at 0 is infinite, where PyTorch gives a norm the gradient 0.
    is_zero = sums.compare("eq", 0)
    return is_zero.choose(0.0, power(site, is_zero.choose(1.0, sums), 1 / order))


def _place_of_extreme(sign: int, site: Site, x: Value, axes: Axes = None, *_: Any) -> Value:
    return _reduce(
        x.cast("int32") if x.dtype == "bool" else x, axes, lambda rows: (rows * sign).apply("argmax")
    )


def _extreme(sign: int, site: Site, x: Value, axes: Axes = None, *_: Any) -> Value:
    """Of equal elements, the first gets the whole gradient."""
    return _reduce(x, axes, lambda rows: rows.apply("gather", _place_of_extreme(sign, site, rows, -1)))


def _extreme_and_place(sign: int, site: Site, x: Value, axis: int, *_: Any) -> list[Value]:
    return [_extreme(sign, site, x, axis), _place_of_extreme(sign, site, x, axis)]


for _name, _sign in (("max", 1), ("min", -1)):
    rule(f"arg{_name}")(partial(_place_of_extreme, _sign))
    rule(f"a{_name} {_name}.default")(partial(_extreme, _sign))
    rule(f"{_name}.dim")(partial(_extreme_and_place, _sign))


def largest(site: Site, x: Value, axes: Axes) -> Value:
    return _extreme(1, site, x, axes)


@rule("cumsum")
def cumulative_sum(site: Site, x: Value, axis: int) -> Value:
    x = x.swap(axis, -1)
    if x.dtype != "float32":
        return x.cast("int32").apply("cumulative_sum").swap(axis, -1)
    # Only whole sums of floats have a defined order, so each place gets a sum of its own.
    places = count_up(site.builder, x.shape[-1])
    is_before = places.compare("le", places.reshape(x.shape[-1], 1))
    terms = is_before.choose(x.reshape(*x.shape[:-1], 1, x.shape[-1]), 0.0)
    return terms.apply("sum").reshape(*x.shape).swap(axis, -1)


@rule("prod")
def product(site: Site, x: Value, axes: Axes = None, *_: Any) -> Value:
    def by_halves(rows: Value) -> Value:
        count = rows.shape[-1]
        if not isinstance(count, int):
            raise UnsupportedError("along an axis that varies with the batch")
        if count == 1:
            return rows
        pairs = by_halves(rows.slice(-1, 0, count // 2) * rows.slice(-1, count // 2, count // 2))
        return pairs * rows.slice(-1, count - 1, 1) if count % 2 else pairs

    return _reduce(x, axes, by_halves)


@rule("softmax _softmax _safe_softmax")
def softmax(site: Site, x: Value, axis: int, *_: Any) -> Value:
    return x.cast("float32").swap(axis, -1).apply("softmax").swap(axis, -1)


@rule("logsumexp")
def log_sum_exp(site: Site, x: Value, axes: Axes, *_: Any) -> Value:
    shift = largest(site, x, axes).apply("stop_gradient")
    return total(site, (x - shift).function("exp"), axes).function("log") + shift


@rule("log_softmax _log_softmax")
def log_softmax(site: Site, x: Value, axis: int, *_: Any) -> Value:
    return x - log_sum_exp(site, x, axis)
