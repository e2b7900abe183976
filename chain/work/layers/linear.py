"""The layers that multiply by a matrix of weights.

Their input and their matrix arrive quantized. The gradient of a product's operand is itself a product, and
goes back as its two factors, so that whoever receives it can multiply it out in one pass with its own work.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar, Self

from msgspec import Meta

from chain.errors import Reason, require
from chain.work.graph.operations.base import Arrays, Call
from chain.work.layers.base import (
    BaseLayer,
    Parameter,
    Shape,
    describe_shape,
    require_image,
    square_option,
)
from chain.work.numerics.arrays import Array
from chain.work.numerics.quantized import Factors, QuantizedTensor


class Dense(BaseLayer, frozen=True, tag="dense"):
    """A fully connected layer with `units` outputs and a bias."""

    units: Annotated[int, Meta(ge=1, le=1 << 20)]

    torch_names: ClassVar[tuple[str, ...]] = ("Linear",)

    def output_shape(self, shape: Shape) -> Shape:
        detail = f"needs a flat row but gets {describe_shape(shape)}; put flatten before it"
        require(len(shape) == 1, Reason.BAD_TRAINING_CONFIG, detail)
        return (self.units,)

    def parameters(self, shape: Shape) -> tuple[Parameter, ...]:
        weight = Parameter("weight", (self.units, shape[0]), fans=(shape[0], self.units))
        return weight, Parameter("bias", (self.units,))

    def forward(self, call: Call, inputs: Arrays) -> Array:
        x, matrix, bias = inputs
        call.saved = x, matrix
        return call.backend.product(matrix, x, bias)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        x, matrix = call.saved
        return _share_out(call, x, matrix, call.backend.round_gradient(gradient, matrix.levels))

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        return nn.Linear(shape[0], self.units)

    @classmethod
    def from_torch(cls, module: Any) -> Self:
        _require_bias(module)
        return cls(module.out_features)


class Conv2d(BaseLayer, frozen=True, tag="conv2d"):
    """A 2-D convolution with square kernels and a bias, computed as a product over unfolded patches."""

    filters: Annotated[int, Meta(ge=1, le=1 << 16)]
    kernel: Annotated[int, Meta(ge=1, le=32)]
    stride: Annotated[int, Meta(ge=1, le=32)] = 1
    padding: Annotated[int, Meta(ge=0, le=32)] = 0

    torch_names: ClassVar[tuple[str, ...]] = ("Conv2d",)
    torch_options: ClassVar[dict[str, object]] = {"dilation": 1, "groups": 1, "padding_mode": "zeros"}

    def output_shape(self, shape: Shape) -> Shape:
        require_image(shape)
        spare = [extent + 2 * self.padding - self.kernel for extent in shape[1:]]
        detail = f"has a kernel of {self.kernel} but gets {describe_shape(shape)}"
        require(
            min(spare) >= 0, Reason.BAD_TRAINING_CONFIG, f"{detail}; use a smaller kernel or more padding"
        )
        return self.filters, spare[0] // self.stride + 1, spare[1] // self.stride + 1

    def scratch_size(self, shape: Shape) -> int:
        padded = math.prod(extent + 2 * self.padding for extent in shape[1:])
        return shape[0] * (padded + self.kernel**2 * math.prod(self.output_shape(shape)[1:]))

    def parameters(self, shape: Shape) -> tuple[Parameter, ...]:
        fans = shape[0] * self.kernel**2, self.filters * self.kernel**2
        weight = Parameter("weight", (self.filters, shape[0], self.kernel, self.kernel), fans)
        return weight, Parameter("bias", (self.filters,))

    def forward(self, call: Call, inputs: Arrays) -> Array:
        image, matrix, bias = inputs
        patches = call.backend.unfold(image.integers, self.kernel, self.stride, self.padding)
        columns = image.holding(patches.reshape(matrix.integers.shape[1], -1))
        call.saved = columns, matrix, tuple(image.integers.shape), tuple(patches.shape)
        return call.backend.product(matrix, columns, bias).reshape(self.filters, *patches.shape[3:])

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, (columns, matrix, image_shape, patches_shape) = call.backend, call.saved
        rounded = backend.round_gradient(gradient.reshape(self.filters, -1), matrix.levels)
        factors, *weight_shares = _share_out(call, columns, matrix, rounded)
        if not call.needs[0]:
            return None, *weight_shares
        patches = backend.product(*factors).reshape(patches_shape)
        return backend.fold(patches, image_shape, self.stride, self.padding), *weight_shares

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        return nn.Conv2d(shape[0], self.filters, self.kernel, self.stride, self.padding)

    @classmethod
    def from_torch(cls, module: Any) -> Self:
        _require_bias(module)
        kernel = square_option(module, "kernel_size")
        if module.padding == "valid" or (module.padding == "same" and kernel % 2):
            padding = kernel // 2 if module.padding == "same" else 0
        else:
            padding = square_option(module, "padding")
        return cls(module.out_channels, kernel, square_option(module, "stride"), padding)


@dataclass(frozen=True)
class Quantize:
    """Rounds the input of a dense or convolutional layer. Its gradient passes as if nothing were rounded."""

    levels: int
    # Outside training each row has its own step, so that its result does not depend on the other rows.
    each_row: bool

    def forward(self, call: Call, inputs: Arrays) -> Array:
        quantize = call.backend.round_each_row if self.each_row else call.backend.quantize
        return quantize(inputs[0], self.levels)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return [call.backend.product(*gradient) if isinstance(gradient, tuple) else gradient]


@dataclass(frozen=True)
class FusedDense:
    """A dense layer, a ReLU or leaky ReLU, and the next dense layer's `Quantize`, in fewer passes."""

    slope: float

    def forward(self, call: Call, inputs: Arrays) -> Array:
        x, matrix, bias = inputs
        activations, peak = call.backend.gated_product(matrix, x, bias, self.slope)
        call.saved = x, matrix, activations
        return call.backend.quantize(activations, matrix.levels, peak)

    def backward(self, call: Call, gradient: Factors) -> Arrays:
        (x, matrix, activations), call.saved = call.saved, None
        gated, peak = call.backend.gated_product(*gradient, None, self.slope, activations)
        # Rounding can then reuse memory that is still in the processor's cache.
        del activations
        return _share_out(call, x, matrix, call.backend.round_gradient(gated, matrix.levels, peak))


def _share_out(call: Call, x: QuantizedTensor, matrix: QuantizedTensor, gradient: QuantizedTensor) -> Arrays:
    """From the gradient of `matrix @ x + bias` to the shares of x, the matrix and the bias."""
    x_share = (matrix.transposed(), gradient) if call.needs[0] else None
    return x_share, (gradient, x.transposed()), partial(call.backend.sum_operand, gradient)


def _require_bias(module: Any) -> None:
    require(module.bias is not None, Reason.BAD_TRAINING_CONFIG, "has bias=False; use bias=True")
