"""Operations that slide a window over images [rows, channels, height, width]. A sequence has height 1.

Inside, channels come last, so that each pixel of a window is one run of memory. Outputs are views of that
layout, which the next window finds ready.
"""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta

from chain.codec import Record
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
from chain.work.graph.operations.products import prepared_elements, product_cost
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

    def places(self, padded: int) -> list[slice]:
        """For each place in the window, the pixels that it visits."""
        room = padded - (self.size - 1) * self.dilation
        starts = range(0, self.size * self.dilation, self.dilation)
        return [slice(start, start + room, self.stride) for start in starts]


class Windowed(Operation, frozen=True):
    down: Sweep
    across: Sweep

    @property
    def area(self) -> int:
        return self.down.size * self.across.size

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
        if self.down.padded(0) == self.across.padded(0) == 0:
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


class Convolution(Windowed, frozen=True, tag="convolution"):
    """Takes images and filters [new channels, channels / groups, window height, window width].

    Each window is laid out as one row of a matrix, and each group's matrix is multiplied by its filters.
    """

    groups: Annotated[int, Meta(ge=1, le=1 << 16)]
    wide: bool

    arity = (2, 2)
    precision_fields = ("wide",)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        rows, channels, height, width = super().infer(bounds, inputs).shape
        count, *each_filter = inputs[1].shape
        is_shared = all(isinstance(each, int) and each % self.groups == 0 for each in (count, channels))
        expect(is_shared, "its groups must share the channels equally")
        window = [bounds.at_largest(channels) // self.groups, self.down.size, self.across.size]
        expect(each_filter == window, "its filters do not match its window")
        return TensorType("float32", (rows, count, height, width))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        image, filters = inputs
        count = filters.shape[0]
        assert isinstance(count, int)
        m, k = count_elements((output.shape[0], *output.shape[2:])), count_elements(filters.shape[1:])
        gradients = image.needs_gradient + filters.needs_gradient
        product = product_cost(self.groups, m, k, count // self.groups, self.wide, gradients)
        sliding = super().cost(inputs, output)
        return Cost(
            product.forward + sliding.forward,
            product.backward + sliding.backward * gradients,
            kept=image.kept_elements * filters.needs_gradient + filters.kept_elements,
            scratch=product.scratch * 2 + sliding.scratch,
            cached=prepared_elements(filters, k, count),
        )

    def forward(self, call: Call, inputs: Arrays) -> Array:
        backend, (image, filters) = call.backend, inputs
        call.saved = image if call.needs[1] else None, filters, image.shape
        y = backend.matmul(self._patches(call, image), self._matrices(call, filters, flip=True), self.wide)
        height, width = self.down.stops(image.shape[2]), self.across.stops(image.shape[3])
        return backend.permute(y.swapaxes(0, 1).reshape(len(image), height, width, -1), CHANNELS_FIRST)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, (image, filters, shape) = call.backend, call.saved
        count, depth, height, width = filters.shape
        # [groups, windows, filters of a group]
        gradient = backend.permute(gradient, CHANNELS_LAST).reshape(-1, self.groups, count // self.groups)
        gradient, results = gradient.swapaxes(0, 1), [None, None]
        if call.needs[0]:
            patches = backend.matmul(gradient, self._matrices(call, filters, flip=False), self.wide)
            places = backend.permute(patches.reshape(self.groups, -1, self.area, depth), (2, 1, 0, 3))
            results[0] = self.fold(call, shape, places)
        if call.needs[1]:
            matrices = backend.matmul(gradient.mT, self._patches(call, image), self.wide)
            results[1] = backend.permute(matrices.reshape(count, height, width, depth), CHANNELS_FIRST)
        return results

    def _patches(self, call: Call, image: Array) -> Array:
        """[groups, windows, places * channels of a group]. It is made twice, as it is too large to keep."""
        windows, depth = self.windows(self.pad(call, image)), image.shape[1] // self.groups
        if self.area == 1:
            return windows[0].reshape(-1, self.groups, depth).swapaxes(0, 1)
        grid = windows[0].shape[:3]
        patches = call.backend.zeros((self.groups, *grid, self.area, depth), "float32")
        by_place = call.backend.permute(patches, (4, 1, 2, 3, 0, 5))
        for place, pixels in enumerate(windows):
            by_place[place] = pixels.reshape(*grid, self.groups, depth)
        return patches.reshape(self.groups, -1, self.area * depth)

    def _matrices(self, call: Call, filters: Array, flip: bool) -> Array:
        """[groups, filters of a group, places * channels of a group], or with the last two axes flipped."""

        def arrange() -> Array:
            matrices = call.backend.permute(filters, CHANNELS_LAST)
            matrices = matrices.reshape(self.groups, len(filters) // self.groups, -1)
            return matrices.mT if flip else matrices

        if self.groups > 1:
            return arrange()
        return call.right_operand(1, ("filters", flip), self.wide, lambda: arrange()[0])
