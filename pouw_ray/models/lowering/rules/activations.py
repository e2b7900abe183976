"""Rules for the activations that are more than one function of a graph, and for the kinds of dropout."""

import math
from functools import partial
from typing import Any

from pouw_ray.models.lowering.rules.arithmetic import exp_minus_one, log_of_one_plus
from pouw_ray.models.lowering.rules.registry import Site, rule
from pouw_ray.models.lowering.values import UnsupportedError, Value, constant

# What SELU tends to for very negative inputs.
_SELU_FLOOR = -1.7580993408473766
_MAX_RATE = 0.99


@rule("gelu")
def gelu(site: Site, x: Value) -> Value:
    return x.function("gelu_tanh" if site.options["approximate"] == "tanh" else "gelu")


@rule("softplus")
def softplus(site: Site, x: Value, beta: float, threshold: float) -> Value:
    # PyTorch's decompositions of this and of ELU overflow in the branch not taken, and their gradient is NaN.
    is_large = (x * beta).compare("gt", threshold)
    return is_large.choose(x, log_of_one_plus(site, is_large.choose(0.0, x * beta).function("exp")) / beta)


@rule("elu")
def elu(site: Site, x: Value, alpha: float, scale: float, input_scale: float) -> Value:
    is_positive = x.compare("gt", 0)
    curve = exp_minus_one(site, is_positive.choose(0.0, x * input_scale)) * alpha
    return is_positive.choose(x, curve) * scale


@rule("celu")
def celu(site: Site, x: Value, alpha: float) -> Value:
    return elu(site, x, alpha, 1, 1 / alpha)


@rule("mish")
def mish(site: Site, x: Value) -> Value:
    return x * softplus(site, x, 1, 20).function("tanh")


@rule("hardtanh")
def hardtanh(site: Site, x: Value, low: float, high: float) -> Value:
    """Unlike `clamp`, it has no gradient at the bounds themselves."""
    return x.compare("le", low).choose(low, x.compare("ge", high).choose(high, x))


@rule("leaky_relu")
def leaky_relu(site: Site, x: Value, slope: float) -> Value:
    return x * x.compare("gt", 0).choose(1.0, float(slope))


@rule("rrelu")
def mean_slope_relu(site: Site, x: Value, least: float, greatest: float, *_: Any) -> Value:
    return leaky_relu(site, x, (least + greatest) / 2)


@rule("dropout native_dropout")
def dropout(site: Site, x: Value, rate: float, is_training: Any) -> Value:
    if rate > _MAX_RATE and is_training is not False:
        raise UnsupportedError(f"at a rate above {_MAX_RATE}")
    return x.apply("dropout", rate=float(rate)) if rate and is_training is not False else x


@rule("feature_dropout")
def drop_channels(site: Site, x: Value, rate: float, is_training: bool) -> Value:
    ones = constant(site.builder, 1.0, "float32").expand(*x.shape[:2], *[1] * (x.ndim - 2))
    return x * dropout(site, ones, rate, is_training)


def _alpha_dropout(by_channel: bool, site: Site, x: Value, rate: float, is_training: bool) -> Value:
    shape = (*x.shape[:2], *[1] * (x.ndim - 2)) if by_channel else x.shape
    factors = dropout(site, constant(site.builder, 1.0, "float32").expand(*shape), rate, is_training)
    gain = 1 / math.sqrt((1 - rate) * (1 + rate * _SELU_FLOOR**2))
    noisy = (factors.choose(x, _SELU_FLOOR) - rate * _SELU_FLOOR) * gain
    # Only in inference does dropout leave a 1 as it is.
    return factors.compare("eq", 1.0).choose(x, noisy)


rule("alpha_dropout")(partial(_alpha_dropout, False))
rule("feature_alpha_dropout")(partial(_alpha_dropout, True))
