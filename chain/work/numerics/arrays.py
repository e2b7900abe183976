"""The few primitives that differ between array libraries, here in NumPy.

Besides these, exact code may use +, -, *, abs, comparisons, slices and reshape, which mean the same in NumPy
and PyTorch. A Python number beside a float32 array is rounded to float32 first.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# A NumPy array on a CPU, a torch tensor on a GPU.
Array = Any

# The largest magnitude of a quantized value.
INT8_LEVELS = 127
INT16_LEVELS = 32767
# The longest sums of products that each type still holds exactly: 127^2 * 2^10 < 2^24 for float32, 127^2 *
# 2^17 < 2^31 for int32, and 32,767^2 * 2^23 < 2^53 for float64.
FLOAT32_TERMS = 1 << 10
INT32_TERMS = 1 << 17
FLOAT64_TERMS = 1 << 23


class ArrayPrimitives:
    """The basic array functions under every back end. The GPU's overrides them to use torch tensors."""

    def upload(self, values: NDArray[Any]) -> Array:
        """Move a NumPy array to the back end's device. The result may share memory with `values`."""
        return values

    def download(self, x: Array) -> NDArray[Any]:
        return np.asarray(x)

    def upload_floats(self, values: NDArray[Any]) -> Array:
        return self.upload(values.astype(np.float32))

    def zeros(self, shape: tuple[int, ...], dtype: str) -> Array:
        return np.zeros(shape, dtype)

    def copy(self, x: Array) -> Array:
        return x.copy()

    def type_of(self, x: Array) -> str:
        return str(x.dtype.name)

    def cast(self, x: Array, dtype: str) -> Array:
        return x.astype(dtype, order="C", copy=False)

    def rint(self, x: Array) -> Array:
        """Round to the nearest integer, and halves to the even one."""
        return np.rint(x)

    def where(self, condition: Array, x: Array, otherwise: Array) -> Array:
        return np.where(condition, x, otherwise)

    def clip(self, x: Array, limit: float) -> Array:
        return np.minimum(np.maximum(x, -limit), limit)

    def divide(self, x: Array, divisor: Array) -> Array:
        """Divide by an array, never by a plain number: a GPU would multiply by that number's inverse."""
        return x / divisor

    def sqrt(self, x: Array) -> Array:
        return np.sqrt(x)

    def power_of_two(self, exponents: Array) -> Array:
        """2^exponent in float32, built from its bits, for whole exponents from -126 to 127."""
        return ((exponents.astype(np.int32) + 127) << 23).view(np.float32)

    def peak(self, x: Array) -> float:
        """The largest magnitude, or NaN if there is one."""
        return float(abs(x).max())

    def column_peaks(self, x: Array) -> NDArray[np.float32]:
        return np.asarray(abs(x).max(axis=0))

    def integer_sums(self, x: Array) -> Array:
        """Sum whole numbers along the last axis, as int64."""
        return x.sum(axis=-1, dtype=np.int64)

    def operand_type(self, levels: int) -> str:
        """The dtype in which this back end stores quantized values for `short_product`."""
        return "float32" if levels == INT8_LEVELS else "float64"

    def terms_at_once(self, levels: int) -> int:
        """The most terms that `short_product` sums exactly."""
        return FLOAT32_TERMS if levels == INT8_LEVELS else FLOAT64_TERMS

    def short_product(self, a: Array, b: Array) -> Array:
        """Multiply matrices of whole numbers, over so few terms that no partial sum is ever rounded."""
        return a @ b

    def constant(self, value: float) -> Array:
        """One float32, for the places where a Python number would not do, such as `divide`."""
        return np.float32(value)

    def positions(self, count: int) -> Array:
        """0, 1, 2 and so on, as int32."""
        return np.arange(count, dtype=np.int32)

    def exponent_of(self, x: Array) -> Array:
        """floor(log2 x) as float32, for positive normal float32 x."""
        return ((x.view(np.int32) >> 23) - 127).astype(np.float32)

    def largest(self, x: Array, axis: int) -> Array:
        """Along one axis, or NaN if there is one."""
        return x.max(axis=axis)

    def run_product(self, a: Array, b: Array, wide: bool) -> Array:
        """Of one run of whole numbers (see `operands.py`): the exact product, rounded once to float32."""
        exact = "float64" if wide else "float32"
        return (a.astype(exact, copy=False) @ b.astype(exact, copy=False)).astype(np.float32, copy=False)


# For what is always computed in NumPy, whatever the back end.
HOST = ArrayPrimitives()
