"""The CPU back end for processors with AVX-512 VNNI. At standard precision it never loads torch."""

import numpy as np
from llvmlite.binding import get_host_cpu_features
from numba.core.registry import cpu_target

from chain.work.backends import Unavailable
from chain.work.backends.arrays import INT8_LEVELS, INT32_TERMS, Array
from chain.work.backends.cpu import Float32Backend, require_shape
from chain.work.backends.kernels import Float
from chain.work.backends.reference import Operand
from chain.work.backends.vnni import products

_FEATURES = "avx512f", "avx512bw", "avx512vl", "avx512vnni"
# They stand in for arguments that a product lacks, so that one compiled kernel serves all.
_NO_BIAS, _NO_CONTROL = np.empty(0, Float), np.empty((0, 0), Float)


class Int8Backend(Float32Backend):
    name = "cpu-int8"

    def operand_type(self, levels: int) -> str:
        return "int8" if levels == INT8_LEVELS else super().operand_type(levels)

    def terms_at_once(self, levels: int) -> int:
        return INT32_TERMS if levels == INT8_LEVELS else super().terms_at_once(levels)

    def short_product(self, a: Array, b: Array) -> Array:
        if a.dtype != np.int8:
            return super().short_product(a, b)
        return _multiply(a, b, Float(1), products.EXACT)[0].view(np.int32)

    def product(self, a: Operand, b: Operand, bias: Array = None, out: Array = None) -> Array:
        if not _fits_kernel(a):
            return super().product(a, b, bias, out)
        return _multiply(a.integers, b.integers, a.step * b.step, products.SCALED, bias, out)[0]

    def gated_product(
        self, a: Operand, b: Operand, bias: Array, slope: float, control: Array = None
    ) -> tuple[Array, float]:
        if not _fits_kernel(a):
            return super().gated_product(a, b, bias, slope, control)
        return _multiply(a.integers, b.integers, a.step * b.step, products.GATED, bias, None, slope, control)


def open_int8(threads: int) -> Int8Backend:
    """Both are asked first: without VNNI, compiling the kernel or running it would end the process."""
    host = get_host_cpu_features()
    if not all(host.get(feature) for feature in _FEATURES):
        raise Unavailable("this processor lacks AVX-512 VNNI")
    # Numba's cache on disk is keyed by the same features.
    _, _, targeted = cpu_target.target_context.codegen().magic_tuple()
    if not {f"+{feature}" for feature in _FEATURES} <= {*targeted.split(",")}:
        raise Unavailable("Numba is set to compile for a processor without AVX-512 VNNI")
    return Int8Backend(threads)


def _fits_kernel(a: Operand) -> bool:
    return a.levels == INT8_LEVELS and a.integers.shape[1] <= INT32_TERMS


def _multiply(
    a: Array,
    b: Array,
    steps: Array,
    finish: int,
    bias: Array = None,
    out: Array = None,
    slope: float = 0.0,
    control: Array = None,
) -> tuple[Array, float]:
    (rows, terms), columns = a.shape, b.shape[1]
    shape, steps = (rows, columns), np.array(steps, ndmin=1)
    require_shape((terms, columns), b)
    if not (a.dtype == b.dtype == np.int8 and a.size and b.size) or columns % len(steps):
        raise ValueError(
            "a product needs int8 operands of some shape, and steps that repeat over its columns"
        )
    out = np.empty(shape, Float) if out is None else _checked(out, shape)
    bias = _NO_BIAS if bias is None else _checked(bias, shape[:1])
    control = _NO_CONTROL if control is None else _checked(control, shape)
    return out, products.multiply(*_as_stored(a), *_as_stored(b), finish, steps, bias, slope, control, out)


def _checked(array: Array, shape: tuple[int, ...]) -> Array:
    require_shape(shape, array)
    return array


def _as_stored(matrix: Array) -> tuple[Array, bool]:
    """A contiguous matrix, and whether it is the transpose of the one given."""
    return (matrix.T, True) if matrix.flags.f_contiguous else (np.ascontiguousarray(matrix), False)
