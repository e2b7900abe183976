"""Operations that slide a window over images [rows, channels, height, width]. A sequence has height 1.

Inside, channels come last, so that each pixel of a window is one run of memory. Outputs are views of that
layout, which the next window finds ready.
"""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta

from chain.codec import Record
from chain.work.backends import Backend
from chain.work.graph.operations.base import (
    CALL_COST,
    ELEMENT_COST,
    Arrays,
    Call,
    Cost,
    Operation,
    TensorType,
    Types,
    expect,
    expect_floats,
    expect_tensor,
)
from chain.work.graph.sizes import Bounds, Shape, Size, count_elements
from chain.work.numerics.arrays import Array

# Each place in a window is one call from Python.
MAX_PLACES = 1 << 10
CHANNELS_LAST = (0, 2, 3, 1)
CHANNELS_FIRST = (0, 3, 1, 2)

Positive = Annotated[int, Meta(ge=1, le=MAX_PLACES)]
Margin = Annotated[int, Meta(ge=0, le=MAX_PLACES)]


class Sweep(Record, frozen=True):
    """How a window moves along one axis, which is padded `before` and `after`."""

    size: Positive = 1
    stride: Positive = 1
    dilation: Positive = 1
    before: Margin = 0
    after: Margin = 0

    def padded(self, extent: Size) -> Size:
        return extent + (self.before + self.after)

    def stops(self, extent: Size) -> Size:
        room = self.padded(extent) - (self.size - 1) * self.dilation
        if isinstance(room, int):
            return (room - 1) // self.stride + 1
        expect(self.stride == 1, "along an axis that varies with the batch, the stride must be 1")
        return room

    def slide(self, backend: Backend, padded: Array, axis: int) -> Array:
        """A view in which `axis` counts the stops, and a new last axis the places in the window."""
        every = backend.slide(padded, axis, (self.size - 1) * self.dilation + 1)
        return every[(*[slice(None)] * axis, slice(None, None, self.stride))][..., :: self.dilation]

    def places(self, padded: int) -> list[slice]:
        """For each place in the window, the pixels that it visits."""
        room = padded - (self.size - 1) * self.dilation
        starts = range(0, self.size * self.dilation, self.dilation)
        return [slice(start, start + room, self.stride) for start in starts]


class Windowed(Operation, frozen=True):
    """The base of pools and convolutions, whose window moves down and across an image."""

    down: Sweep
    across: Sweep

    @property
    def area(self) -> int:
        return self.down.size * self.across.size

    @property
    def is_padded(self) -> bool:
        return self.down.padded(0) != 0 or self.across.padded(0) != 0

    def padded_shape(self, shape: Shape) -> Shape:
        rows, channels, height, width = shape
        return rows, self.down.padded(height), self.across.padded(width), channels

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        expect_floats(inputs)
        expect(len(inputs[0].shape) == 4, "its input must have four axes")
        expect(self.area <= MAX_PLACES, f"a window may have at most {MAX_PLACES} places")
        rows, channels, height, width = inputs[0].shape
        shape = rows, channels, self.down.stops(height), self.across.stops(width)
        expect_tensor(bounds, self.padded_shape(inputs[0].shape))
        expect_tensor(bounds, (*shape, self.area))
        return TensorType("float32", shape)

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        padded = count_elements(self.padded_shape(inputs[0].shape))
        visits = count_elements((inputs[0].shape[1], output.shape[0], *output.shape[2:])) * self.area
        work = (padded + visits * 2) * ELEMENT_COST + 4 * self.area * CALL_COST
        return Cost(work, work, kept=output.elements, scratch=(padded + output.elements * 2) * 2)

    def blank(self, call: Call, shape: Shape) -> tuple[Array, Array]:
        """A padded image of zeros, with channels last, and a view of the part that is not padding."""
        padded = call.backend.zeros(call.shape(self.padded_shape(shape)), "float32")
        top, left = self.down.before, self.across.before
        inside = padded[:, top : top + shape[2], left : left + shape[3]]
        return padded, call.backend.permute(inside, CHANNELS_FIRST)

    def pad(self, call: Call, image: Array, fill: float = 0.0) -> Array:
        if not self.is_padded:
            return call.backend.permute(image, CHANNELS_LAST)
        padded, inside = self.blank(call, image.shape)
        if fill:
            padded[...] = fill
        inside[...] = image
        return padded

    def windows(self, padded: Array) -> list[Array]:
        """For each place in the window, row by row, a view of that pixel of every window."""
        across = self.across.places(padded.shape[2])
        return [padded[:, y, x] for y in self.down.places(padded.shape[1]) for x in across]

    def fold(self, call: Call, shape: Shape, shares: Iterable[Array]) -> Array:
        """The gradient of `pad` and `windows`. Each pixel adds its shares in the order of the places."""
        backend, (padded, inside) = call.backend, self.blank(call, shape)
        for pixels, share in zip(self.windows(padded), shares, strict=True):
            pixels[...] += share.reshape(pixels.shape)
        if not self.is_padded:
            return inside
        # A view would keep the padding in memory, which the graph's peak does not allow for.
        return backend.permute(backend.copy(backend.permute(inside, CHANNELS_LAST)), CHANNELS_FIRST)


class MaxPool(Windowed, frozen=True, tag="max_pool"):
    """Padding counts as minus infinity. Of equal pixels, the first gets the gradient."""

    def forward(self, call: Call, inputs: Arrays) -> Array:
        backend = call.backend
        best, *others = self.windows(self.pad(call, inputs[0], float("-inf")))
        best, winners = backend.copy(best), backend.zeros(best.shape, "int16")
        for place, pixels in enumerate(others, 1):
            is_better = pixels > best
            best = backend.where(is_better, pixels, best)
            if call.needs[0]:
                winners = backend.where(is_better, place, winners)
        call.saved = inputs[0].shape, winners
        return backend.permute(best, CHANNELS_FIRST)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        (shape, winners), gradient = call.saved, call.backend.permute(gradient, CHANNELS_LAST)
        shares = (call.backend.where(winners == place, gradient, 0.0) for place in range(self.area))
        return (self.fold(call, shape, shares),)


class SumPool(Windowed, frozen=True, tag="sum_pool"):
    """Adds each window's pixels, row by row. Divided by a count, it is average pooling."""

    def forward(self, call: Call, inputs: Arrays) -> Array:
        first, *others = self.windows(self.pad(call, inputs[0]))
        total, call.saved = call.backend.copy(first), inputs[0].shape
        for pixels in others:
            total += pixels
        return call.backend.permute(total, CHANNELS_FIRST)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return (self.fold(call, call.saved, [call.backend.permute(gradient, CHANNELS_LAST)] * self.area),)
