"""AdamW's arithmetic for one entry, which runs on whole arrays and inside the CPU kernel alike."""

from typing import NamedTuple

from chain.work.numerics.arrays import Array, ArrayPrimitives
from chain.work.numerics.functions import power

# A smaller average becomes zero: decay would end in subnormal numbers, which many processors crawl through.
_SMALLEST_AVERAGE = 1 / (1 << 100)


class AdamFactors(NamedTuple):
    """The numbers that one step uses for every entry. Each is rounded to float32 where it is used."""

    gradient_scale: float
    mean_keep: float
    mean_take: float
    square_keep: float
    square_take: float
    # These two correct the averages for having started at zero.
    mean_gain: float
    square_gain: float
    epsilon: float

    @classmethod
    def for_step(
        cls, step: int, beta1: float, beta2: float, epsilon: float, gradient_scale: float
    ) -> "AdamFactors":
        if step < 1:
            raise ValueError(f"Adam counts its steps from 1, not from {step}")
        gains = 1 / (1 - power(beta1, step)), 1 / (1 - power(beta2, step))
        return cls(gradient_scale, beta1, 1 - beta1, beta2, 1 - beta2, *gains, epsilon)


def adam_step(
    arrays: ArrayPrimitives, gradient: Array, mean: Array, square: Array, factors: AdamFactors
) -> tuple[Array, Array, Array]:
    """The direction, and the new averages of the gradient and of its square."""
    gradient = gradient * factors.gradient_scale
    mean = mean * factors.mean_keep + gradient * factors.mean_take
    square = square * factors.square_keep + gradient * gradient * factors.square_take
    mean = arrays.where(abs(mean) < _SMALLEST_AVERAGE, 0.0, mean)
    square = arrays.where(square < _SMALLEST_AVERAGE, 0.0, square)
    root = arrays.sqrt(square * factors.square_gain)
    return arrays.divide(mean * factors.mean_gain, root + factors.epsilon), mean, square
