"""Rules for operators that work on each element by itself."""

import math
from functools import partial

from pouw_ray.models.lowering.rules.fusing import fuse_product
from pouw_ray.models.lowering.rules.registry import Site, rule
from pouw_ray.models.lowering.values import Number, UnsupportedError, Value, constant, promote

Operand = Value | Number
# Up to here, a whole power is a few multiplications.
_MAX_WHOLE_POWER = 64


@rule("add")
def add(site: Site, a: Operand, b: Operand, alpha: Number = 1) -> Value:
    if b == 0 and isinstance(a, Value):
        return a
    left, right = promote(site.builder, a, b)
    factor: Number = site.options.get("alpha", alpha)
    return left + right * factor


@rule("sub")
def subtract(site: Site, a: Operand, b: Operand, alpha: Number = 1) -> Value:
    left, right = promote(site.builder, a, b)
    factor: Number = site.options.get("alpha", alpha)
    return left - right * factor


@rule("rsub")
def subtract_from(site: Site, a: Operand, b: Operand, alpha: Number = 1) -> Value:
    return subtract(site, b, a, alpha)


@rule("mul")
def multiply(site: Site, a: Operand, b: Operand) -> Value:
    left, right = promote(site.builder, a, b)
    if b == 1:
        return left
    return (fuse_product(left, right) if left.dtype == "float32" else None) or left * right


@rule("div true_divide")
def divide(site: Site, a: Operand, b: Operand) -> Value:
    a, b = promote(site.builder, a, b)
    mode = site.options.get("rounding_mode")
    if mode == "floor":
        return floor_divide(site, a, b)
    if mode == "trunc" and a.dtype == "int32":
        return floor_divide(site, absolute(site, a), absolute(site, b)) * sign(site, a) * sign(site, b)
    return truncate(site, a / b) if mode else a / b


@rule("floor_divide")
def floor_divide(site: Site, a: Value, b: Operand) -> Value:
    return floor(site, a / b) if site.dtype == "float32" else a.combine("floor_divide", b)


@rule("remainder.Scalar remainder.Tensor")
def remainder(site: Site, a: Value, b: Operand) -> Value:
    return a - floor_divide(site, a, b) * b


@rule("trunc")
def truncate(site: Site, x: Value) -> Value:
    # From here up, every float32 is whole.
    is_small = absolute(site, x).compare("lt", 1 << 23)
    return is_small.choose(x.cast("int32"), x.apply("stop_gradient"))


@rule("floor")
def floor(site: Site, x: Value) -> Value:
    whole = truncate(site, x)
    return whole - whole.compare("gt", x)


@rule("ceil")
def ceiling(site: Site, x: Value) -> Value:
    return floor(site, x * -1) * -1


@rule("round.default")
def round_to_even(site: Site, x: Value) -> Value:
    # A float32 of this size has no fraction, so adding it rounds.
    large, x = sign(site, x) * float(1 << 23), x.apply("stop_gradient")
    return absolute(site, x).compare("lt", 1 << 23).choose(x + large - large, x)


@rule("neg")
def negate(site: Site, x: Value) -> Value:
    return x * -1


@rule("sign sgn")
def sign(site: Site, x: Value) -> Value:
    return x.compare("gt", 0) - x.compare("lt", 0)


@rule("abs")
def absolute(site: Site, x: Value) -> Value:
    return x * sign(site, x)


@rule("reciprocal")
def reciprocal(site: Site, x: Value) -> Value:
    return constant(site.builder, 1.0, "float32") / x


@rule("pow")
def power(site: Site, base: Operand, exponent: Operand) -> Value:
    if not isinstance(base, Value):
        if not isinstance(base, int | float) or base <= 0 or site.dtype != "float32":
            raise UnsupportedError("unless its base is positive and its result a float")
        return multiply(site, exponent, math.log(base)).function("exp")
    if not isinstance(exponent, int | float):
        # A negative base would give NaN here, even where the exponent is whole.
        return (base.function("log") * exponent).function("exp")
    base = base.cast(site.dtype)
    if exponent in (0.5, -0.5):
        return base.function("sqrt" if exponent > 0 else "rsqrt")
    if exponent == 0:
        return constant(site.builder, 1, site.dtype).expand(*site.shape)
    if abs(exponent) <= _MAX_WHOLE_POWER and exponent == int(exponent):
        whole = _whole_power(base, abs(int(exponent)))
        return whole if exponent > 0 else reciprocal(site, whole)
    # The logarithm's gradient at 0 is infinite, and would turn the whole gradient into NaN.
    is_zero = base.compare("eq", 0)
    general = (is_zero.choose(1.0, base).function("log") * exponent).function("exp")
    return is_zero.choose(0.0 if exponent > 0 else math.inf, general)


def _whole_power(x: Value, exponent: int) -> Value:
    if exponent == 1:
        return x
    root = _whole_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def _function(name: str, site: Site, x: Value) -> Value:
    return x.function(name)


def _compare(relation: str, site: Site, a: Value, b: Operand) -> Value:
    return a.compare(relation, b)


def _logic(connective: str, is_bitwise: bool, site: Site, a: Operand, b: Operand) -> Value:
    if is_bitwise and site.dtype != "bool":
        raise UnsupportedError("on the bits of integers")
    a, b = (each.cast("bool") for each in promote(site.builder, a, b))
    return a.compare("ne", b) if connective == "xor" else a.apply("logic", b, connective=connective)


for _name in ("silu", "sigmoid", "tanh", "relu", "exp", "log", "sqrt", "rsqrt", "erf", "sin", "cos"):
    rule(_name)(partial(_function, _name))
for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    rule(_name)(partial(_compare, _name))
for _name in ("and", "or", "xor"):
    rule(f"logical_{_name}")(partial(_logic, _name, False))
    rule(f"bitwise_{_name} __{_name}__")(partial(_logic, _name, True))


@rule("logical_not")
def logical_not(site: Site, x: Value) -> Value:
    return x.compare("eq", False)


@rule("bitwise_not")
def bitwise_not(site: Site, x: Value) -> Value:
    return logical_not(site, x) if x.dtype == "bool" else x * -1 - 1


@rule("isnan")
def is_nan(site: Site, x: Value) -> Value:
    return x.compare("ne", x)


@rule("log1p")
def log_of_one_plus(site: Site, x: Value) -> Value:
    return (x + 1.0).function("log")


for _base in (2, 10):
    rule(f"log{_base}")(partial(lambda base, site, x: x.function("log") / math.log(base), _base))


@rule("sinh")
def sinh(site: Site, x: Value) -> Value:
    return (x.function("exp") - (x * -1).function("exp")) * 0.5


@rule("cosh")
def cosh(site: Site, x: Value) -> Value:
    return (x.function("exp") + (x * -1).function("exp")) * 0.5


@rule("expm1")
def exp_minus_one(site: Site, x: Value) -> Value:
    return x.function("exp") - 1.0


@rule("where.self where.Scalar where.ScalarSelf where.ScalarOther")
def where(site: Site, condition: Value, a: Operand, b: Operand) -> Value:
    return condition.choose(a, b)


@rule("masked_fill")
def masked_fill(site: Site, x: Value, mask: Value, fill: Operand) -> Value:
    return mask.choose(
        fill.cast(x.dtype) if isinstance(fill, Value) else constant(site.builder, fill, x.dtype), x
    )


@rule("maximum max.other clamp_min")
def maximum(site: Site, a: Value, b: Operand) -> Value:
    return a.compare("lt", b).choose(b, a)


@rule("minimum min.other clamp_max")
def minimum(site: Site, a: Value, b: Operand) -> Value:
    return a.compare("gt", b).choose(b, a)


@rule("clamp")
def clamp(site: Site, x: Value, low: Operand | None, high: Operand | None) -> Value:
    x = x if low is None else maximum(site, x, low)
    return x if high is None else minimum(site, x, high)


@rule("detach")
def detach(site: Site, x: Value) -> Value:
    return x.apply("stop_gradient") if x.dtype == "float32" else x
