"""The functions of one number that a graph may use, and their gradients, from single IEEE operations.

Library versions of exp or erf differ between machines in their last bit, so each is spelled out here. They
use only `arrays`' primitives and the arithmetic operators. The same lines therefore run on NumPy arrays, on
torch tensors, and on the vector registers of a CPU kernel that is being compiled. Arguments are float32.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from chain.work.numerics.arrays import Array, ArrayPrimitives
from chain.work.numerics.functions import EXP_SERIES, LN2, LN2_HIGH, LN2_LOW

# Below this, an exponential inside softmax or an activation is exactly 0. That keeps masked positions out of
# attention, and keeps later products clear of subnormal numbers, which many processors crawl through.
VANISHING_EXPONENT = -60.0

# Coefficients run from the highest power down. The first two are Taylor series in x * x, for small x.
_TANH_SERIES = (62 / 2835, -17 / 315, 2 / 15, -1 / 3, 1.0)
_ERF_SERIES = tuple(2 / math.sqrt(math.pi) / d for d in (-1320, 216, -42, 10, -3, 1))
_LOG_SERIES = (2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0)
_SIN_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(12, -1, -1))
_COS_SERIES = tuple((-1) ** n / math.factorial(2 * n) for n in range(12, -1, -1))
# Abramowitz and Stegun, formula 7.1.26.
_ERFC_SERIES = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)
_ERFC_SLOPE = 0.3275911
# The tanh form of GELU is x * sigmoid(x * (_GELU_LINEAR + _GELU_CUBIC * x * x)).
_GELU_LINEAR = math.sqrt(8 / math.pi)
_GELU_CUBIC = 0.044715 * _GELU_LINEAR


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total *= x
        total += coefficient
    return total


def reciprocal(arrays: ArrayPrimitives, x: Array) -> Array:
    return arrays.divide(arrays.constant(1.0), x)


def _split_exp(arrays: ArrayPrimitives, x: Array, bounded: Array) -> tuple[Array, Array]:
    """e^x as a number near 1, and a count of twos. `bounded` is x, clamped to keep the count small."""
    twos = arrays.rint(bounded * (1 / LN2))
    return _polynomial(x - twos * LN2_HIGH - twos * LN2_LOW, EXP_SERIES), twos


def vanishing_exp(arrays: ArrayPrimitives, x: Array) -> Array:
    """e^x for x <= 0, and exactly 0 below VANISHING_EXPONENT."""
    near_one, twos = _split_exp(arrays, x, arrays.where(x > VANISHING_EXPONENT, x, VANISHING_EXPONENT))
    return arrays.where(x < VANISHING_EXPONENT, 0.0, near_one * arrays.power_of_two(twos))


def exp(arrays: ArrayPrimitives, x: Array) -> Array:
    """It is 0 below -86, just before float32 runs out of normal numbers."""
    near_one, twos = _split_exp(arrays, x, arrays.where(x > -86.0, arrays.where(x < 89.0, x, 89.0), -86.0))
    # 2^128 is not a float32, although some of its multiples by `near_one` are.
    value = near_one * arrays.power_of_two(twos - 1.0) * 2.0
    return arrays.where(x < -86.0, 0.0, arrays.where(x > 89.0, math.inf, value))


def log(arrays: ArrayPrimitives, x: Array) -> Array:
    """ln x = twos * ln 2 + 2 artanh((m - 1) / (m + 1)), where x = m * 2^twos and m is close to 1."""
    is_ordinary = (x > 0.0) & (x < math.inf)
    # A first shift towards 1 brings subnormal and huge numbers within the reach of the primitives.
    shift = arrays.where(x < 1.0, arrays.constant(32.0), -32.0)
    shifted = arrays.where(is_ordinary, x, 1.0) * arrays.power_of_two(shift)
    twos = arrays.exponent_of(shifted * math.sqrt(2.0))
    near_one = shifted * arrays.power_of_two(-twos)
    ratio, twos = arrays.divide(near_one - 1.0, near_one + 1.0), twos - shift
    value = _polynomial(ratio * ratio, _LOG_SERIES) * ratio + twos * LN2_LOW + twos * LN2_HIGH
    special = arrays.where(x == 0.0, -math.inf, arrays.where(x > 0.0, x, math.nan))
    return arrays.where(is_ordinary, value, special)


def sigmoid(arrays: ArrayPrimitives, x: Array) -> Array:
    small = vanishing_exp(arrays, -abs(x))
    return arrays.divide(arrays.where(x < 0.0, small, 1.0), small + 1.0)


def tanh(arrays: ArrayPrimitives, x: Array) -> Array:
    small = vanishing_exp(arrays, abs(x) * -2.0)
    size = arrays.divide(1.0 - small, small + 1.0)
    # Near 0 that subtraction would lose most of its digits.
    return arrays.where(
        abs(x) < 0.25, _polynomial(x * x, _TANH_SERIES) * x, arrays.where(x < 0.0, -size, size)
    )


def _erfc(arrays: ArrayPrimitives, size: Array) -> tuple[Array, Array]:
    """1 - erf(size) for size >= 0, and the bell curve e^-(size^2), which the gradients need too."""
    t, bell = reciprocal(arrays, size * _ERFC_SLOPE + 1.0), vanishing_exp(arrays, -(size * size))
    return _polynomial(t, _ERFC_SERIES) * t * bell, bell


def erf(arrays: ArrayPrimitives, x: Array) -> Array:
    size = 1.0 - _erfc(arrays, abs(x))[0]
    return arrays.where(abs(x) < 0.5, _polynomial(x * x, _ERF_SERIES) * x, arrays.where(x < 0.0, -size, size))


def _normal_curves(arrays: ArrayPrimitives, x: Array) -> tuple[Array, Array]:
    """The standard normal distribution's share below x, and e^-(x^2 / 2)."""
    tails, bell = _erfc(arrays, abs(x) * math.sqrt(0.5))
    tail = tails * 0.5
    return arrays.where(x < 0.0, tail, 1.0 - tail), bell


def _gelu_slope(arrays: ArrayPrimitives, x: Array) -> Array:
    share, bell = _normal_curves(arrays, x)
    return share + x * bell * (1 / math.sqrt(2 * math.pi))


def _gelu_tanh_gate(arrays: ArrayPrimitives, x: Array) -> Array:
    return sigmoid(arrays, (x * x * _GELU_CUBIC + _GELU_LINEAR) * x)


def _gelu_tanh_slope(arrays: ArrayPrimitives, x: Array) -> Array:
    gate = _gelu_tanh_gate(arrays, x)
    return gate + gate * (1.0 - gate) * x * (x * x * (3 * _GELU_CUBIC) + _GELU_LINEAR)


def _silu_slope(arrays: ArrayPrimitives, x: Array) -> Array:
    gate = sigmoid(arrays, x)
    return gate + gate * (1.0 - gate) * x


def _sigmoid_slope(arrays: ArrayPrimitives, x: Array) -> Array:
    small = vanishing_exp(arrays, -abs(x))
    divisor = small + 1.0
    return arrays.divide(small, divisor * divisor)


def _rsqrt(arrays: ArrayPrimitives, x: Array) -> Array:
    return reciprocal(arrays, arrays.sqrt(x))


def _within_half_turn(arrays: ArrayPrimitives, x: Array) -> Array:
    """The same angle from -pi to pi. It is float64, so that positions in the millions keep their accuracy."""
    turns = arrays.cast(x, "float64") * (1 / math.tau)
    return (turns - arrays.rint(turns)) * math.tau


def sin(arrays: ArrayPrimitives, x: Array) -> Array:
    angle = _within_half_turn(arrays, x)
    return arrays.cast(_polynomial(angle * angle, _SIN_SERIES) * angle, "float32")


def cos(arrays: ArrayPrimitives, x: Array) -> Array:
    angle = _within_half_turn(arrays, x)
    return arrays.cast(_polynomial(angle * angle, _COS_SERIES), "float32")


@dataclass(frozen=True)
class UnaryFunction:
    """`value(arrays, x)` is y, and `gradient(arrays, x, dy)` is dx."""

    value: Callable[[ArrayPrimitives, Array], Array]
    gradient: Callable[[ArrayPrimitives, Array, Array], Array]


UNARY_FUNCTIONS = {
    "gelu": UnaryFunction(lambda a, x: x * _normal_curves(a, x)[0], lambda a, x, dy: dy * _gelu_slope(a, x)),
    "gelu_tanh": UnaryFunction(
        lambda a, x: x * _gelu_tanh_gate(a, x), lambda a, x, dy: dy * _gelu_tanh_slope(a, x)
    ),
    "silu": UnaryFunction(lambda a, x: x * sigmoid(a, x), lambda a, x, dy: dy * _silu_slope(a, x)),
    "sigmoid": UnaryFunction(sigmoid, lambda a, x, dy: dy * _sigmoid_slope(a, x)),
    "tanh": UnaryFunction(tanh, lambda a, x, dy: dy * (_sigmoid_slope(a, x * 2.0) * 4.0)),
    "relu": UnaryFunction(
        lambda a, x: a.where(x <= 0.0, 0.0, x), lambda a, x, dy: a.where(x <= 0.0, 0.0, dy)
    ),
    "exp": UnaryFunction(exp, lambda a, x, dy: dy * exp(a, x)),
    "log": UnaryFunction(log, lambda a, x, dy: a.divide(dy, x)),
    "sqrt": UnaryFunction(lambda a, x: a.sqrt(x), lambda a, x, dy: a.divide(dy, a.sqrt(x) * 2.0)),
    "rsqrt": UnaryFunction(_rsqrt, lambda a, x, dy: dy * a.divide(_rsqrt(a, x) * -0.5, x)),
    "erf": UnaryFunction(erf, lambda a, x, dy: dy * (vanishing_exp(a, -(x * x)) * _ERF_SERIES[-1])),
    "sin": UnaryFunction(sin, lambda a, x, dy: dy * cos(a, x)),
    "cos": UnaryFunction(cos, lambda a, x, dy: dy * -sin(a, x)),
}
