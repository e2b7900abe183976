"""Layers that change an image's shape and have no weights."""

import math
from typing import Annotated, Any, ClassVar, Self

from msgspec import Meta

from chain.errors import Reason, require
from chain.work.graph.operations.base import Arrays, Call
from chain.work.layers.base import BaseLayer, Shape, describe_shape, require_image, square_option
from chain.work.numerics.arrays import Array


class Flatten(BaseLayer, frozen=True, tag="flatten"):
    """The layer that turns each image into a flat row."""

    torch_names: ClassVar[tuple[str, ...]] = ("Flatten",)
    torch_options: ClassVar[dict[str, object]] = {"start_dim": 1, "end_dim": -1}

    def output_shape(self, shape: Shape) -> Shape:
        return (math.prod(shape),)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        (x,) = inputs
        call.saved = x.shape
        return x.reshape(-1, x.shape[-1])

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return [gradient.reshape(call.saved)]


class Pool(BaseLayer, frozen=True):
    """The base class of the pooling layers, whose windows are `size` by `size` and do not overlap.

    Pixels left over at the edges are dropped.
    """

    size: Annotated[int, Meta(ge=1, le=32)] = 2

    def output_shape(self, shape: Shape) -> Shape:
        require_image(shape)
        detail = f"has a size of {self.size} but gets {describe_shape(shape)}; use a smaller size or drop it"
        require(min(shape[1:]) >= self.size, Reason.BAD_TRAINING_CONFIG, detail)
        return shape[0], shape[1] // self.size, shape[2] // self.size

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        return getattr(nn, self.torch_names[0])(self.size)

    @classmethod
    def from_torch(cls, module: Any) -> Self:
        size = square_option(module, "kernel_size")
        detail = f"has stride={module.stride!r}; use a stride equal to kernel_size"
        require(square_option(module, "stride") == size, Reason.BAD_TRAINING_CONFIG, detail)
        return cls(size)


class MaxPool(Pool, frozen=True, tag="max_pool"):
    """Pooling that keeps each window's largest pixel."""

    torch_names: ClassVar[tuple[str, ...]] = ("MaxPool2d",)
    torch_options: ClassVar[dict[str, object]] = {
        "padding": 0,
        "dilation": 1,
        "ceil_mode": False,
        "return_indices": False,
    }

    def forward(self, call: Call, inputs: Arrays) -> Array:
        (x,) = inputs
        y, winners = call.backend.max_pool(x, self.size)
        call.saved = winners, tuple(x.shape)
        return y

    def backward(self, call: Call, gradient: Array) -> Arrays:
        winners, shape = call.saved
        return [call.backend.max_unpool(gradient, winners, shape, self.size)]


class AvgPool(Pool, frozen=True, tag="avg_pool"):
    """Pooling that takes each window's mean, adding its pixels in a fixed order."""

    torch_names: ClassVar[tuple[str, ...]] = ("AvgPool2d",)
    torch_options: ClassVar[dict[str, object]] = {"padding": 0, "ceil_mode": False, "divisor_override": None}

    def forward(self, call: Call, inputs: Arrays) -> Array:
        (x,) = inputs
        call.saved = tuple(x.shape)
        total, *others = call.backend.windows(x, self.size, self.size)
        for pixels in others:
            total = total + pixels
        return total * (1 / self.size**2)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        spread = call.backend.zeros(call.saved, "float32")
        share = gradient * (1 / self.size**2)
        for pixels in call.backend.windows(spread, self.size, self.size):
            pixels[...] = share
        return [spread]
