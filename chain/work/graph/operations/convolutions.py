"""Convolutions, which weigh the pixels of each window. `windows.py` says how a window moves."""

from typing import Annotated

from msgspec import Meta

from chain.work.graph.operations.base import Arrays, Call, Cost, TensorType, Types, expect
from chain.work.graph.operations.products import prepared_elements, product_cost
from chain.work.graph.operations.windows import CHANNELS_FIRST, CHANNELS_LAST, Sweep, Windowed
from chain.work.graph.sizes import Bounds, count_elements
from chain.work.numerics.arrays import Array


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
            if self.down == self.across == Sweep():
                results[0] = backend.permute(places.reshape(shape[0], *shape[2:], -1), CHANNELS_FIRST)
            else:
                results[0] = self.fold(call, shape, places)
        if call.needs[1]:
            matrices = backend.matmul(gradient.mT, self._patches(call, image), self.wide)
            results[1] = backend.permute(matrices.reshape(count, height, width, depth), CHANNELS_FIRST)
        return results

    def _patches(self, call: Call, image: Array) -> Array:
        """[groups, windows, places * channels of a group]. It is made twice, as it is too large to keep."""
        backend, depth = call.backend, image.shape[1] // self.groups
        windows = self.across.slide(backend, self.down.slide(backend, self.pad(call, image), 1), 2)
        windows = windows.reshape(*windows.shape[:3], self.groups, depth, *windows.shape[4:])
        # The one copy. A window of one pixel that stops everywhere needs none.
        return backend.permute(windows, (3, 0, 1, 2, 5, 6, 4)).reshape(self.groups, -1, self.area * depth)

    def _matrices(self, call: Call, filters: Array, flip: bool) -> Array:
        """[groups, filters of a group, places * channels of a group], or with the last two axes flipped."""

        def arrange() -> Array:
            matrices = call.backend.permute(filters, CHANNELS_LAST)
            matrices = matrices.reshape(self.groups, len(filters) // self.groups, -1)
            return matrices.mT if flip else matrices

        if self.groups > 1:
            return arrange()
        return call.right_operand(1, ("filters", flip), self.wide, lambda: arrange()[0])


class DepthwiseConvolution(Windowed, frozen=True, tag="depthwise_convolution"):
    """Takes images and one filter for each channel, [channels, 1, window height, window width].

    As a product, each channel would be a matrix of one column, and nearly all padding. So this multiplies in
    float32, and adds the places row by row.
    """

    arity = (2, 2)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        output = super().infer(bounds, inputs)
        window = output.shape[1], 1, self.down.size, self.across.size
        expect(inputs[1].shape == window, "its filters do not match its window")
        return output

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        (image, filters), sliding = inputs, super().cost(inputs, output)
        kept = image.kept_elements * filters.needs_gradient + filters.elements
        return Cost(sliding.forward * 2, sliding.backward * 4, kept, sliding.scratch + filters.elements * 3)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        image, filters = inputs
        taps = call.backend.copy(filters.reshape(-1, self.area).T)
        call.saved = image if call.needs[1] else None, taps, image.shape
        first, *others = self.windows(self.pad(call, image))
        total = first * taps[0]
        for pixels, tap in zip(others, taps[1:], strict=True):
            total += pixels * tap
        return call.backend.permute(total, CHANNELS_FIRST)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, (image, taps, shape) = call.backend, call.saved
        gradient, results = backend.permute(gradient, CHANNELS_LAST), [None, None]
        if call.needs[0]:
            results[0] = self.fold(call, shape, (gradient * tap for tap in taps))
        if call.needs[1]:
            windows = self.windows(self.pad(call, image))
            sums = [backend.sum_first((gradient * each).reshape(-1, shape[1]))[:, None] for each in windows]
            results[1] = backend.concatenate(sums, 1).reshape(-1, 1, self.down.size, self.across.size)
        return results
