"""The GPU back end: the reference's kernels on torch tensors, and CuPy kernels on the same memory.

Each torch call is one IEEE operation in a kernel of its own, so nothing is fused.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from chain.work.backends import BackendUnavailableError
from chain.work.backends.gpu_kernels import OPTIONS, SOURCE, THREADS_PER_BLOCK
from chain.work.backends.reference import Backend
from chain.work.numerics.arrays import INT8_LEVELS, INT32_TERMS, Array
from chain.work.numerics.message_map import unpack_message_map

# Takes a kernel's name, a count of blocks, and its arguments: tensors and NumPy scalars.
Launch = Callable[[str, int, tuple[Any, ...]], None]

# On CUDA torch._int_mm wants more than 16 rows and multiples of 8 elsewhere, and cuBLAS favours more still.
_ALIGNMENT = 32


class GpuBackend(Backend):
    """The back end for a CUDA device. It replaces the array primitives, and inherits most kernels."""

    name = "gpu"

    def __init__(self, device: torch.device, launch: Launch) -> None:
        self.device, self._launch = device, launch

    def upload(self, values: NDArray[Any]) -> Array:
        return torch.from_numpy(np.require(values, requirements=["C", "W"])).to(self.device)

    def download(self, x: Array) -> NDArray[Any]:
        return np.asarray(x.cpu().numpy())

    def zeros(self, shape: tuple[int, ...], dtype: str) -> Array:
        return torch.zeros(shape, dtype=getattr(torch, dtype), device=self.device)

    def copy(self, x: Array) -> Array:
        return x.clone(memory_format=torch.contiguous_format)

    def type_of(self, x: Array) -> str:
        return str(x.dtype).removeprefix("torch.")

    def cast(self, x: Array, dtype: str) -> Array:
        return x.to(getattr(torch, dtype)).contiguous()

    def permute(self, x: Array, order: Sequence[int]) -> Array:
        return x.permute(*order)

    def expand(self, x: Array, shape: Sequence[int]) -> Array:
        return x.expand(*shape)

    def slide(self, x: Array, axis: int, size: int) -> Array:
        return x.unfold(axis, size, 1)

    def strides_of(self, x: Array) -> tuple[int, ...]:
        return tuple(x.stride())

    def concatenate(self, parts: Sequence[Array], axis: int) -> Array:
        return torch.cat(tuple(parts), axis)

    def running_sums(self, x: Array) -> Array:
        return x.cumsum(-1, dtype=torch.int64)

    def rint(self, x: Array) -> Array:
        return torch.round(x)

    def where(self, condition: Array, x: Array, otherwise: Array) -> Array:
        return torch.where(condition, x, otherwise)

    def clip(self, x: Array, limit: float) -> Array:
        return torch.clamp(x, -limit, limit)

    def sqrt(self, x: Array) -> Array:
        """Take the root in float64, since torch's float32 root is not always correctly rounded."""
        return x.double().sqrt().float()

    def power_of_two(self, exponents: Array) -> Array:
        return ((exponents.int() + 127) << 23).view(torch.float32)

    def column_peaks(self, x: Array) -> NDArray[np.float32]:
        return self.download(x.abs().amax(dim=0))

    def integer_sums(self, x: Array) -> Array:
        return x.sum(dim=-1, dtype=torch.int64)

    def operand_type(self, levels: int) -> str:
        return "int8" if levels == INT8_LEVELS else super().operand_type(levels)

    def terms_at_once(self, levels: int) -> int:
        return INT32_TERMS if levels == INT8_LEVELS else super().terms_at_once(levels)

    def short_product(self, a: Array, b: Array) -> Array:
        if a.dtype != torch.int8:
            return a @ b
        # Rows by columns is the one layout that cuBLAS multiplies in int8 on every architecture.
        return torch._int_mm(_align(a), _align(b.T).T)[: a.shape[0], : b.shape[1]]

    def constant(self, value: float) -> Array:
        return torch.full((), value, dtype=torch.float32, device=self.device)

    def positions(self, count: int) -> Array:
        return torch.arange(count, dtype=torch.int32, device=self.device)

    def exponent_of(self, x: Array) -> Array:
        return ((x.view(torch.int32) >> 23) - 127).float()

    def largest(self, x: Array, axis: int) -> Array:
        return x.amax(dim=axis)

    def run_product(self, a: Array, b: Array, wide: bool) -> Array:
        if a.ndim > 2 and len(a) == 1:
            return self.run_product(a[0], b[0], wide)[None]
        if a.ndim > 2:
            # torch has no batched integer product, and its float32 one may be set to drop bits.
            return (a.double() @ b.double()).float()
        if not wide:
            return self.short_product(a.to(torch.int8), b.to(torch.int8)).float()
        (a_high, a_low), (b_high, b_low) = _split_bytes(a), _split_bytes(b)
        middle = self.short_product(a_high, b_low) + self.short_product(a_low, b_high)
        upper = self.short_product(a_high, b_high).long() * 256 + middle
        return (upper * 256 + self.short_product(a_low, b_low)).float()

    def add_votes(self, tally: Array, message_map: bytes) -> None:
        indices, votes = unpack_message_map(message_map)
        # On the device, an index out of range would poison the whole process's CUDA context.
        if len(indices) and indices.max() >= len(tally):
            raise IndexError("a message map was not checked")
        tally.index_add_(0, self.upload(indices), self.upload(votes))

    def drain(self, residual: Array, direction: Array, multiplier: float, tau: float) -> tuple[bytes, float]:
        if direction.shape != residual.shape or not residual.is_contiguous():
            raise ValueError("the kernels need a contiguous residual, and a direction of the same shape")
        blocks = -(-len(residual) // THREADS_PER_BLOCK)
        limits = np.float32(tau), np.int32(len(residual))
        crossed = torch.empty_like(residual, dtype=torch.int32)
        arguments = residual, direction.contiguous(), crossed, np.float32(multiplier), *limits
        self._launch("accumulate", blocks, arguments)
        peak = self.peak(residual)
        ranks = torch.cumsum(crossed, 0, dtype=torch.int32)
        entries = crossed.new_empty(int(ranks[-1]))
        if len(entries):
            self._launch("pack", blocks, (residual, crossed, ranks, entries, *limits))
        return self.download(entries).astype("<i4", copy=False).tobytes(), peak


def _split_bytes(x: Array) -> tuple[Array, Array]:
    """Whole numbers within 32,639 as 256 * high + low, both int8."""
    whole = x.int()
    high = (whole + 128) >> 8
    return high.to(torch.int8), (whole - high * 256).to(torch.int8)


def _align(matrix: Array) -> Array:
    """Pad a matrix with zeros, which add nothing to a product, to the sizes that `torch._int_mm` takes."""
    rows, columns = matrix.shape
    aligned = matrix.new_zeros((rows + -rows % _ALIGNMENT, columns + -columns % _ALIGNMENT))
    aligned[:rows, :columns] = matrix
    return aligned


def open_gpu() -> GpuBackend:
    if not torch.cuda.is_available():
        raise BackendUnavailableError("torch sees no CUDA device")
    import cupy

    device = torch.device("cuda", torch.cuda.current_device())
    module = cupy.RawModule(code=SOURCE, options=OPTIONS)

    def launch(name: str, blocks: int, arguments: tuple[Any, ...]) -> None:
        # On torch's own stream the kernel is ordered with torch's work, and with its reuse of freed memory.
        with (
            cupy.cuda.Device(device.index),
            cupy.cuda.Stream.from_external(torch.cuda.current_stream(device)),
        ):
            shared = tuple(cupy.from_dlpack(each) if torch.is_tensor(each) else each for each in arguments)
            module.get_function(name)((blocks,), (THREADS_PER_BLOCK,), shared)

    return GpuBackend(device, launch)
