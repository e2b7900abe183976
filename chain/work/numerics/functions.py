"""exp, log, cosine and powers from single IEEE operations. Library versions differ in their last bit."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from chain.work.numerics.arrays import Array, ArrayPrimitives

LN2 = 0.6931471805599453
# ln 2 in two parts. The first has so few bits that a small integer times it is exact in float32.
LN2_HIGH = 0.693359375
LN2_LOW = LN2 - LN2_HIGH
EXP_FLOOR = -40.0
EXP_SERIES = tuple(1 / math.factorial(degree) for degree in range(6, -1, -1))


def exp_of_negative(arrays: "ArrayPrimitives", x: "Array") -> "Array":
    """e^x for float32 x <= 0, to 3e-7 of its value. Anything below -40 counts as -40."""
    x = arrays.where(x > EXP_FLOOR, x, EXP_FLOOR)
    twos = arrays.rint(x * (1 / LN2))
    rest = x - twos * LN2_HIGH - twos * LN2_LOW
    series = rest * EXP_SERIES[0] + EXP_SERIES[1]
    for coefficient in EXP_SERIES[2:]:
        series *= rest
        series += coefficient
    return series * arrays.power_of_two(twos)


def sigmoid(arrays: "ArrayPrimitives", x: "Array") -> "Array":
    small = exp_of_negative(arrays, -abs(x))
    return arrays.divide(arrays.where(x < 0, small, 1.0), small + 1.0)


def tanh(arrays: "ArrayPrimitives", x: "Array") -> "Array":
    small = exp_of_negative(arrays, abs(x) * -2.0)
    size = arrays.divide(1.0 - small, small + 1.0)
    return arrays.where(x < 0, -size, size)


def log(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """ln x for positive float64 x, to 1e-9: ln m = 2 artanh((m - 1) / (m + 1)), with m close to 1."""
    _, twos = np.frexp(x * math.sqrt(0.5))
    near_one = np.ldexp(x, -twos)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    square = ratio * ratio
    series = (((square * (2 / 9) + 2 / 7) * square + 2 / 5) * square + 2 / 3) * square + 2.0
    result: NDArray[np.float64] = series * ratio + twos * LN2
    return result


def cosine(angle: float) -> float:
    """The cosine of an angle from 0 to pi, by its Taylor series."""
    total = 1.0
    for degree in range(30, 0, -2):
        total = 1.0 - total * angle * angle / (degree * (degree - 1))
    return total


def power(base: float, exponent: int) -> float:
    result = 1.0
    while exponent:
        if exponent & 1:
            result *= base
        base *= base
        exponent >>= 1
    return result
