"""The fast back end for any CPU: Numba for the passes over memory, torch for the products."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.backends import fused_kernels, kernels, loss_kernel
from chain.work.backends.reference import Backend, Floats
from chain.work.backends.split_tally import SplitTally
from chain.work.backends.vector.products import VectorProducts
from chain.work.backends.vector.rows import VectorRows
from chain.work.numerics.arrays import Array
from chain.work.numerics.message_map import ENTRY
from chain.work.numerics.quantized import MatrixLayout, QuantizedTensor
from chain.work.numerics.softmax import class_logits
from chain.work.numerics.state import CompactTally

Float = np.float32


class Float32Backend(VectorProducts, VectorRows, Backend):
    """The back end for any CPU. Each method gives the same bits as the one in `Backend` that it overrides.

    It multiplies quantized matrices as whole numbers held in floating point, which is exact on every
    processor. Kernels check no bounds, so the methods check shapes before they call one.
    """

    name = "cpu-float32"

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads

    def peak(self, x: Array) -> float:
        return kernels.find_peak(x.ravel())

    def short_product(self, a: Array, b: Array) -> Array:
        # Importing torch takes a second and 190 MB, which a back end with products of its own never spends.
        import torch

        out = np.empty((a.shape[0], b.shape[1]), a.dtype)
        # torch's thread count is global, and this process may be a user's own, so put it back afterwards.
        threads = torch.get_num_threads()
        if threads != self.threads:
            torch.set_num_threads(self.threads)
        try:
            torch.mm(torch.from_numpy(a), torch.from_numpy(b), out=torch.from_numpy(out))
        finally:
            if threads != self.threads:
                torch.set_num_threads(threads)
        return out

    def quantize(self, x: Array, levels: int, peak: float | None = None) -> QuantizedTensor:
        return self._round(kernels.round_scaled, x, levels, peak)

    def round_gradient(self, x: Array, levels: int, peak: float | None = None) -> QuantizedTensor:
        return self._round(kernels.round_dithered, x, levels, peak)

    def _round(
        self, kernel: Callable[[Array, float, Array], None], x: Array, levels: int, peak: float | None
    ) -> QuantizedTensor:
        factor, step = self.grid(self.peak(x) if peak is None else peak, levels)
        integers = np.empty(x.shape, self.operand_type(levels))
        kernel(x.ravel(), factor, integers.ravel())
        return QuantizedTensor(integers, step, levels)

    def round_each_row(self, x: Array, levels: int) -> QuantizedTensor:
        rows = x.shape[-1]
        integers, steps = np.empty(x.shape, self.operand_type(levels)), np.empty(rows, Float)
        scratch = np.empty(rows, np.int32), np.empty(rows, Float)
        kernels.round_columns(
            x.ravel().reshape(-1, rows), levels, *scratch, integers.reshape(-1, rows), steps
        )
        return QuantizedTensor(integers, steps, levels)

    def sum_operand(self, x: QuantizedTensor, out: Array) -> None:
        require_shape(x.integers.shape[:1], out)
        kernels.sum_rows(x.integers, x.step, out)

    def scale_features(self, features: NDArray[Any], offsets: NDArray[Any], factors: NDArray[Any]) -> Array:
        require_shape(offsets.shape, factors)
        raw = features.reshape(len(features), -1).T.copy().reshape(len(offsets), -1)
        out = np.empty(raw.shape, Float)
        kernels.scale_features(raw, offsets, factors, out)
        return out

    def gate(self, x: Array, control: Array, slope: float) -> Array:
        require_shape(x.shape, control)
        out = np.empty(x.shape, Float)
        kernels.gate(x.ravel(), control.ravel(), Float(slope), out.ravel())
        return out

    def max_pool(self, image: Array, size: int) -> tuple[Array, Array]:
        shape = _pooled(image.shape, size)
        out, winners = np.empty(shape, Float), np.empty(shape, np.int16)
        kernels.max_pool(image, size, out, winners)
        return out, winners

    def max_unpool(self, gradient: Array, winners: Array, shape: tuple[int, ...], size: int) -> Array:
        require_shape(_pooled(shape, size), gradient, winners)
        out = np.empty(shape, Float)
        kernels.max_unpool(gradient, winners, size, out)
        return out

    def integer_channel_sums(self, a: Array, a_factor: float, b: Array, b_factor: float) -> NDArray[np.int64]:
        require_shape(a.shape, b)
        out = np.empty((2, len(a)), np.int64)
        kernels.channel_sums(a, Float(a_factor), b, Float(b_factor), out)
        return out

    def affine(self, x: Array, gain: Floats, shift: Floats) -> Array:
        require_shape(x.shape[:1], gain, shift)
        out = np.empty(x.shape, Float)
        kernels.affine(x, gain.astype(Float), shift.astype(Float), out)
        return out

    def affine_pair(self, x: Array, gain: Floats, other: Array, other_gain: Floats, shift: Floats) -> Array:
        require_shape(x.shape, other)
        require_shape(x.shape[:1], gain, other_gain, shift)
        out = np.empty(x.shape, Float)
        kernels.affine_pair(x, gain.astype(Float), other, other_gain.astype(Float), shift.astype(Float), out)
        return out

    def blend(self, average: Array, keep: float, x: Array, take: float) -> None:
        require_shape(x.shape, average)
        kernels.blend(average, Float(keep), x, Float(take))

    def divide_by_root(self, x: Array, gain: float, squares: Array, epsilon: float) -> Array:
        require_shape(x.shape, squares)
        out = np.empty(x.shape, Float)
        kernels.divide_by_root(x, Float(gain), squares, Float(epsilon), out)
        return out

    def look_ahead(
        self, origin: Array, tally: Array, step: float, residual: Array, rate: float, out: Array
    ) -> None:
        require_shape(out.shape, origin, tally, residual)
        kernels.look_ahead(origin, tally, Float(step), residual, Float(rate), out)

    def load_tally(self, compact: CompactTally) -> SplitTally:
        return SplitTally.from_compact(compact)

    def tally_entries(self, tally: SplitTally) -> Array:
        return tally.expand()

    def add_votes(self, tally: SplitTally, message_map: bytes) -> None:
        tally.add_votes(message_map)

    def compact_tally(self, tally: SplitTally) -> CompactTally:
        return tally.compact()

    def drain(self, residual: Array, direction: Array, multiplier: float, tau: float) -> tuple[bytes, float]:
        require_shape(residual.shape, direction)
        votes = allocate_votes(len(residual))
        peak = kernels.drain(residual, direction, Float(multiplier), Float(tau), votes)
        return pack_votes(votes), peak

    def round_features(
        self,
        features: NDArray[Any],
        offsets: NDArray[Any],
        factors: NDArray[Any],
        levels: int,
        each_row: bool,
    ) -> QuantizedTensor:
        """Scale and quantize raw rows in one kernel.

        The integers stay in memory as [rows, features], and a transposed view of them is returned, since a
        product takes a transposed operand just as well.
        """
        raw = (features if features.flags.aligned else features.copy()).ravel().reshape(len(features), -1)
        # Numba would compile the kernel once for rows that may be written, and again for those that may not.
        raw.flags.writeable = False
        require_shape(raw.shape[1:], offsets, factors)
        integers, steps = np.empty(raw.shape, self.operand_type(levels)), np.empty(len(raw), Float)
        peaks = np.empty(len(raw), np.int32)
        fused_kernels.round_features(raw, offsets, factors, levels, each_row, peaks, integers, steps)
        return QuantizedTensor(integers.T, steps if each_row else steps[0], levels)

    def round_ahead(
        self,
        origin: Array,
        tally: SplitTally,
        step: float,
        residual: Array,
        rate: float,
        out: Array,
        matrices: MatrixLayout,
        levels: int,
    ) -> list[QuantizedTensor]:
        require_shape(out.shape, origin, tally.small, tally.wide, residual)
        integers, peaks = np.empty(len(out), self.operand_type(levels)), np.empty(len(matrices.spans))
        # Reshaping fails for a matrix that reaches beyond the weights, so it comes before the kernel.
        views = [
            integers[span].reshape(shape) for span, shape in zip(matrices.spans, matrices.shapes, strict=True)
        ]
        ahead = origin, tally.small, tally.wide, Float(step), residual, Float(rate)
        fused_kernels.round_ahead(ahead, matrices.bounds, levels, matrices.hints, integers, peaks, out)
        return [
            QuantizedTensor(view, self.grid(peak, levels)[1], levels)
            for view, peak in zip(views, peaks.tolist(), strict=True)
        ]

    def score_classes(self, outputs: Array, targets: NDArray[Any]) -> tuple[float, float, Array]:
        logits, rows = class_logits(outputs), len(targets)
        require_shape(logits.shape[1:], targets)
        gradient = np.empty(logits.shape, Float)
        total, shift, hits = loss_kernel.score_classes(
            logits, targets.astype(np.int64), np.empty((3, rows)), gradient
        )
        # Python divides whole numbers with one rounding, where Numba would round the total first.
        return math.ldexp(total / rows, -shift), hits / rows, gradient[-len(outputs) :]


def allocate_votes(count: int) -> NDArray[np.int8]:
    """Room for `count` votes, padded with zeros so that they can be read eight at a time."""
    votes = np.empty(count + -count % 8, np.int8)
    votes[count:] = 0
    return votes


def pack_votes(votes: NDArray[np.int8]) -> bytes:
    """Turn one vote for each weight (+1, -1 or 0) into a message map."""
    entries = np.empty(len(votes), ENTRY)
    return entries[: kernels.pack_votes(votes, votes.view(np.int64), entries)].tobytes()


def _pooled(shape: tuple[int, ...], size: int) -> tuple[int, ...]:
    return shape[0], shape[1] // size, shape[2] // size, shape[3]


def require_shape(shape: tuple[int, ...], *arrays: Array) -> None:
    for array in arrays:
        if array.shape != shape:
            raise ValueError(f"a kernel expected the shape {shape} and was given {array.shape}")
