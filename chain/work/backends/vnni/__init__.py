"""The CPU back end for processors with AVX-512 VNNI. At standard precision it never loads torch."""

import math
from collections.abc import Sequence

import numpy as np
from llvmlite.binding import get_host_cpu_features
from numba.core.registry import cpu_target

from chain.work.backends import Unavailable, kernels
from chain.work.backends.arrays import INT8_LEVELS, INT32_TERMS, Array
from chain.work.backends.cpu import Float32Backend, allocate_votes, pack_votes, require_shape
from chain.work.backends.kernels import Float
from chain.work.backends.operands import Factors, Matrices, Operand
from chain.work.backends.vnni import products

_FEATURES = "avx512f", "avx512bw", "avx512vl", "avx512vnni"
_INT8 = np.dtype(np.int8)
# They stand in for arguments that a product lacks, so that one compiled kernel serves all.
_NOTHING = np.empty(0, Float)
_NO_DRAIN = 0.0, 0.0, np.empty(0, np.int8)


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
        return _multiply(
            a.integers, b.integers, a.step * b.step, products.GATED, bias, None, (slope, control)
        )

    def drain_products(
        self,
        residual: Array,
        gradient: Array,
        matrices: Matrices,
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
            peaks.append(
                _multiply(a.integers, b.integers, a.step * b.step, products.DRAINED, out=out, drain=drain)[1]
            )
        return pack_votes(votes), math.nan if any(map(math.isnan, peaks)) else max(peaks)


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
    gate: tuple[float, Array] = (0.0, None),
    drain: tuple[float, float, Array] = _NO_DRAIN,
) -> tuple[Array, float]:
    (rows, terms), (b_terms, columns) = a.shape, b.shape
    out = np.empty((rows, columns), Float) if out is None else out
    slope, control = gate
    fits = a.dtype == b.dtype == _INT8 and terms == b_terms > 0 and out.shape == (rows, columns)
    fits = (
        fits and (bias is None or bias.shape == (rows,)) and (control is None or control.shape == out.shape)
    )
    if not fits or columns % steps.size:
        raise ValueError("a product needs int8 operands, and arrays whose shapes fit them")
    (a, is_a_turned), (b, is_b_turned) = _as_stored(a), _as_stored(b)
    plan, words = products.plan_scratch(rows, terms, columns, is_a_turned)
    peak = products.multiply(
        a,
        is_a_turned,
        b,
        is_b_turned,
        plan,
        np.empty(words, np.int32),
        finish,
        _spread(steps, columns),
        _NOTHING if bias is None else bias,
        out,
        (slope, _NOTHING if control is None else control.ravel()),
        drain,
    )
    return out, peak


def _spread(steps: Array, columns: int) -> Array:
    """One step, or one for each row of the batch, repeated so that each column has its own."""
    spread = np.empty(columns, Float)
    if steps.ndim:
        spread.reshape(-1, len(steps))[...] = steps
    else:
        spread.fill(steps)
    return spread


def _as_stored(matrix: Array) -> tuple[Array, bool]:
    """A contiguous matrix, and whether it is the transpose of the one given."""
    return (matrix.T, True) if matrix.flags.f_contiguous else (np.ascontiguousarray(matrix), False)
