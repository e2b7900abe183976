"""The fast CPU back ends: Numba for the passes over memory, torch for the products."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from chain.work.backends import Unavailable, kernels
from chain.work.backends.arrays import INT8_LEVELS, INT32_TERMS, Array
from chain.work.backends.reference import Backend, Floats, Operand
from chain.work.message_map import ENTRY
from chain.work.state import CompactTally

Float = np.float32


class Float32Backend(Backend):
    """Multiplies whole numbers in floating point, which is exact on every processor."""

    name = "cpu-float32"

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads

    def peak(self, x: Array) -> float:
        return _from_bits(kernels.peak_bits(x.ravel().view(np.int32)))

    def short_product(self, a: Array, b: Array, out: Array = None) -> Array:
        if out is None:
            out = np.empty((a.shape[0], b.shape[1]), np.int32 if a.dtype == np.int8 else a.dtype)
        multiply = torch._int_mm if a.dtype == np.int8 else torch.mm
        # The count is the process's, and the process may be a user's own.
        threads = torch.get_num_threads()
        if threads != self.threads:
            torch.set_num_threads(self.threads)
        try:
            multiply(_tensor(a), _tensor(b), out=torch.from_numpy(out))
        finally:
            if threads != self.threads:
                torch.set_num_threads(threads)
        return out

    def round_operand(self, x: Array, levels: int) -> Operand:
        return self._round(kernels.round_scaled, x, levels)

    def round_gradient(self, x: Array, levels: int) -> Operand:
        return self._round(kernels.round_dithered, x, levels)

    def _round(self, kernel: Callable[[Array, Float, Array], None], x: Array, levels: int) -> Operand:
        factor, step = self.grid(x, levels)
        integers = np.empty(x.shape, self.operand_type(levels))
        kernel(x.ravel(), Float(factor), integers.ravel())
        return Operand(integers, step, levels)

    def sum_operand(self, x: Operand, out: Array) -> None:
        _require_shape(x.integers.shape[:1], out)
        kernels.sum_rows(x.integers, x.step, out)

    def scale_features(self, features: NDArray[Any], offsets: NDArray[Any], factors: NDArray[Any]) -> Array:
        _require_shape(offsets.shape, factors)
        raw = features.reshape(len(features), -1).T.copy().reshape(len(offsets), -1)
        out = np.empty(raw.shape, Float)
        kernels.scale_features(raw, offsets, factors, out)
        return out

    def gate(self, x: Array, control: Array, slope: float) -> Array:
        _require_shape(x.shape, control)
        out = np.empty(x.shape, Float)
        kernels.gate(x.ravel(), control.ravel(), Float(slope), out.ravel())
        return out

    def max_pool(self, image: Array, size: int) -> tuple[Array, Array]:
        shape = _pooled(image.shape, size)
        out, winners = np.empty(shape, Float), np.empty(shape, np.int16)
        kernels.max_pool(image, size, out, winners)
        return out, winners

    def max_unpool(self, gradient: Array, winners: Array, shape: tuple[int, ...], size: int) -> Array:
        _require_shape(_pooled(shape, size), gradient, winners)
        out = np.empty(shape, Float)
        kernels.max_unpool(gradient, winners, size, out)
        return out

    def integer_channel_sums(self, a: Array, a_factor: float, b: Array, b_factor: float) -> NDArray[np.int64]:
        _require_shape(a.shape, b)
        out = np.empty((2, len(a)), np.int64)
        kernels.channel_sums(a, Float(a_factor), b, Float(b_factor), out)
        return out

    def affine(self, x: Array, gain: Floats, shift: Floats) -> Array:
        _require_shape(x.shape[:1], gain, shift)
        out = np.empty(x.shape, Float)
        kernels.affine(x, gain.astype(Float), shift.astype(Float), out)
        return out

    def affine_pair(self, x: Array, gain: Floats, other: Array, other_gain: Floats, shift: Floats) -> Array:
        _require_shape(x.shape, other)
        _require_shape(x.shape[:1], gain, other_gain, shift)
        out = np.empty(x.shape, Float)
        kernels.affine_pair(x, gain.astype(Float), other, other_gain.astype(Float), shift.astype(Float), out)
        return out

    def blend(self, average: Array, keep: float, x: Array, take: float) -> None:
        _require_shape(x.shape, average)
        kernels.blend(average, Float(keep), x, Float(take))

    def divide_by_root(self, x: Array, gain: float, squares: Array, epsilon: float) -> Array:
        _require_shape(x.shape, squares)
        out = np.empty(x.shape, Float)
        kernels.divide_by_root(x, Float(gain), squares, Float(epsilon), out)
        return out

    def look_ahead(
        self, origin: Array, tally: Array, step: float, residual: Array, rate: float, out: Array
    ) -> None:
        _require_shape(out.shape, origin, tally, residual)
        kernels.look_ahead(origin, tally, Float(step), residual, Float(rate), out)

    def add_votes(self, tally: Array, message_map: bytes) -> None:
        kernels.add_votes(tally, np.frombuffer(message_map, ENTRY))

    def compact_tally(self, tally: Array) -> CompactTally:
        small, large = np.empty(len(tally), np.int8), np.empty(len(tally), np.int32)
        return small, large[: kernels.compact_tally(tally, small, large)]

    def drain(self, residual: Array, direction: Array, multiplier: float, tau: float) -> tuple[bytes, float]:
        _require_shape(residual.shape, direction)
        flags = np.empty(kernels.BLOCK, np.uint8)
        # The kernel writes each candidate before it knows whether to keep it, so it needs one spare entry.
        entries = np.empty(len(residual) + 1, ENTRY)
        count, peak = kernels.drain(
            residual, direction, Float(multiplier), Float(tau), flags, flags.view(np.int64), entries
        )
        return entries[:count].tobytes(), _from_bits(peak)


class Int8Backend(Float32Backend):
    """Multiplies with torch._int_mm, which is fast with VNNI and may saturate without it."""

    name = "cpu-int8"

    def operand_type(self, levels: int) -> str:
        return "int8" if levels == INT8_LEVELS else super().operand_type(levels)

    def terms_at_once(self, levels: int) -> int:
        return INT32_TERMS if levels == INT8_LEVELS else super().terms_at_once(levels)

    def product(self, a: Operand, b: Operand, bias: Array = None, out: Array = None) -> Array:
        rows, terms = a.integers.shape
        if a.levels != INT8_LEVELS or terms > INT32_TERMS or b.step.ndim:
            return super().product(a, b, bias, out)
        shape = rows, b.integers.shape[1]
        out = np.empty(shape, Float) if out is None else out
        bias = np.zeros(rows, Float) if bias is None else bias
        _require_shape(shape, out)
        _require_shape(shape[:1], bias)
        exact = self.short_product(a.integers, b.integers, out.view(np.int32))
        kernels.rescale_in_place(exact, a.step * b.step, bias)
        return out


def open_int8(threads: int) -> Int8Backend:
    # Elsewhere torch._int_mm falls back on plain loops, which are right but far slower than float32.
    if not torch.cpu.get_capabilities().get("avx512_vnni"):
        raise Unavailable("this processor lacks AVX-512 VNNI")
    return Int8Backend(threads)


def _tensor(matrix: NDArray[Any]) -> torch.Tensor:
    """An axis of length 1 may have any stride, and torch._int_mm would take it for the leading dimension."""
    if 1 in matrix.shape:
        return torch.from_numpy(matrix.ravel()).view(matrix.shape)
    return torch.from_numpy(matrix)


def _from_bits(bits: int) -> float:
    return float(np.int32(bits).view(Float))


def _pooled(shape: tuple[int, ...], size: int) -> tuple[int, ...]:
    return shape[0], shape[1] // size, shape[2] // size, shape[3]


def _require_shape(shape: tuple[int, ...], *arrays: Array) -> None:
    for array in arrays:
        if array.shape != shape:
            raise ValueError(f"a kernel expected the shape {shape} and was given {array.shape}")
