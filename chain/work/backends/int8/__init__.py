"""The CPU back end for processors with AVX2 or AVX-512 VNNI. At standard precision it never loads torch.

It replaces one thing in `cpu.py`: the matrix product, which here multiplies int8 values into int32 sums. As
in a BLAS, both operands are first packed into panels of 16 rows or columns, and one panel by another gives a
tile of 16 by 16 sums.

Start at `products.multiply`, the kernel that loops over the tiles. `packing.py` fills the panels, and
`avx2.py` and `vnni.py` multiply two of them. Those three are written in LLVM's vector instructions, with the
tools in `../instructions.py`. This file checks the arguments, which the kernel does not.
"""

import math
from collections.abc import Sequence

import numpy as np
from llvmlite.binding import get_host_cpu_features

from chain.work.backends import BackendUnavailableError, kernels
from chain.work.backends.cpu import Float32Backend, allocate_votes, pack_votes, require_shape
from chain.work.backends.instructions import HAS_VNNI, TARGETED, VNNI_FEATURES
from chain.work.backends.int8 import products
from chain.work.backends.int8.products import DRAINED, EXACT, GATED, SCALED
from chain.work.backends.kernels import Float
from chain.work.backends.vector.dots import Avx2Dots, VnniDots
from chain.work.numerics.arrays import INT8_LEVELS, INT32_TERMS, Array
from chain.work.numerics.quantized import Factors, MatrixLayout, QuantizedTensor

_INT8 = np.dtype(np.int8)
# They stand in for arguments that a product lacks, so that one compiled kernel serves all.
_ONE, _NOTHING = Float(1), np.empty(0, Float)
_NO_DRAIN = 0.0, 0.0, np.empty(0, np.int8)


class Int8Backend(Float32Backend):
    """The CPU back end that multiplies 8-bit operands with integer vector instructions."""

    name = "cpu-int8"
    dots = VnniDots if HAS_VNNI else Avx2Dots

    def operand_type(self, levels: int) -> str:
        return "int8" if levels == INT8_LEVELS else super().operand_type(levels)

    def terms_at_once(self, levels: int) -> int:
        return INT32_TERMS if levels == INT8_LEVELS else super().terms_at_once(levels)

    def short_product(self, a: Array, b: Array) -> Array:
        if a.dtype != np.int8:
            return super().short_product(a, b)
        return _multiply(a, b, _ONE, EXACT)[0].view(np.int32)

    def product(self, a: QuantizedTensor, b: QuantizedTensor, bias: Array = None, out: Array = None) -> Array:
        if not _fits_kernel(a):
            return super().product(a, b, bias, out)
        return _multiply(a.integers, b.integers, a.step * b.step, SCALED, bias, out)[0]

    def gated_product(
        self, a: QuantizedTensor, b: QuantizedTensor, bias: Array, slope: float, control: Array = None
    ) -> tuple[Array, float]:
        if not _fits_kernel(a):
            return super().gated_product(a, b, bias, slope, control)
        return _multiply(a.integers, b.integers, a.step * b.step, GATED, bias, None, slope, control)

    def drain_products(
        self,
        residual: Array,
        gradient: Array,
        matrices: MatrixLayout,
        factors: Sequence[Factors],
        multiplier: float,
        tau: float,
    ) -> tuple[bytes, float]:
        if not all(_fits_kernel(a) for a, _ in factors):
            return super().drain_products(residual, gradient, matrices, factors, multiplier, tau)
        require_shape(residual.shape, gradient)
        votes, limits = allocate_votes(len(residual)), (Float(multiplier), Float(tau))
        peaks = [kernels.drain(residual[gap], gradient[gap], *limits, votes[gap]) for gap in matrices.gaps]
        for span, shape, (a, b) in zip(matrices.spans, matrices.shapes, factors, strict=True):
            out, drain = residual[span].reshape(shape), (multiplier, tau, votes[span])
            _, peak = _multiply(a.integers, b.integers, a.step * b.step, DRAINED, out=out, drain=drain)
            peaks.append(peak)
        return pack_votes(votes), math.nan if any(map(math.isnan, peaks)) else max(peaks)


def open_int8(threads: int) -> Int8Backend:
    """Make the back end, if both the processor and Numba's target have its instructions.

    They are checked first because without them, compiling or running a kernel ends the process.
    """
    host = get_host_cpu_features()
    if not all(host.get(feature) for feature in (VNNI_FEATURES if HAS_VNNI else {"avx2"})):
        raise BackendUnavailableError(f"this processor lacks {'AVX-512 VNNI' if HAS_VNNI else 'AVX2'}")
    if not (HAS_VNNI or "avx2" in TARGETED):
        raise BackendUnavailableError("Numba's settings do not name AVX2; NUMBA_CPU_FEATURES needs +avx2")
    return Int8Backend(threads)


def _fits_kernel(a: QuantizedTensor) -> bool:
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
    drain: tuple[float, float, Array] = _NO_DRAIN,
) -> tuple[Array, float]:
    """Multiply int8 `a`, [rows, terms], by int8 `b`, [terms, columns]. Returns the result and its peak.

    `finish` says what becomes of the sums; see `products.py`. `steps` is one step, or one for each row of the
    batch, which repeat along the columns.
    """
    (rows, terms), (b_terms, columns) = a.shape, b.shape
    if not (a.dtype == b.dtype == _INT8 and terms == b_terms > 0) or columns % steps.size:
        raise ValueError("a product needs int8 operands, with shapes and steps that fit")
    shape = rows, columns
    out = np.empty(shape, Float) if out is None else _checked(out, shape)
    bias = _NOTHING if bias is None else _checked(bias, (rows,))
    control = _NOTHING if control is None else _checked(control, shape).ravel()
    column_steps = np.empty(columns, Float)
    (column_steps.reshape(-1, len(steps)) if steps.ndim else column_steps)[...] = steps
    # Packing reads a matrix as it lies in memory, whichever way round that is.
    is_a_turned, is_b_turned = a.flags.f_contiguous, b.flags.f_contiguous
    a = a.T if is_a_turned else np.ascontiguousarray(a)
    b = b.T if is_b_turned else np.ascontiguousarray(b)
    plan, words = products.plan_scratch(rows, terms, columns, is_a_turned)
    operands = a, is_a_turned, b, is_b_turned, plan, np.empty(words, np.int32)
    return out, products.multiply(*operands, finish, column_steps, bias, out, slope, control, *drain)


def _checked(array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape != shape:
        raise ValueError(f"a product expected the shape {shape} and was given {array.shape}")
    return array
