"""The layers that multiply by a matrix of weights."""

import math
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from msgspec import Meta

from chain.errors import Reason, require
from chain.work.layers.base import (
    BaseLayer,
    LayerPass,
    Parameter,
    Shape,
    describe_shape,
    require_image,
    square_option,
)

if TYPE_CHECKING:
    from chain.work.numerics.arrays import Array
    from chain.work.numerics.quantized import QuantizedTensor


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

    def forward(self, layer_pass: LayerPass, x: "Array") -> "Array":
        return _multiply(layer_pass, layer_pass.round_input(x))

    def backward(self, layer_pass: LayerPass, gradient: "Array") -> "Array":
        weight, columns = layer_pass.saved
        return _multiply_back(layer_pass, weight, columns, gradient)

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

    def forward(self, layer_pass: LayerPass, x: "Array") -> "Array":
        image = layer_pass.round_input(x)
        patches = layer_pass.backend.unfold(image.integers, self.kernel, self.stride, self.padding)
        y = _multiply(layer_pass, image.holding(patches.reshape(x.shape[0] * self.kernel**2, -1)))
        layer_pass.saved = *layer_pass.saved, tuple(x.shape), tuple(patches.shape)
        return y.reshape(self.filters, *patches.shape[3:])

    def backward(self, layer_pass: LayerPass, gradient: "Array") -> "Array":
        weight, patches, input_shape, patches_shape = layer_pass.saved
        spread = _multiply_back(layer_pass, weight, patches, gradient.reshape(self.filters, -1))
        if spread is None:
            return None
        return layer_pass.backend.fold(spread.reshape(patches_shape), input_shape, self.stride, self.padding)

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


def _multiply(layer_pass: LayerPass, columns: "QuantizedTensor") -> "Array":
    """The weights, [outputs, inputs], times `columns`, [inputs, count], plus the bias.

    If a fused ReLU follows, it is applied too, and the result is returned quantized.
    """
    backend, (values, bias), after = layer_pass.backend, layer_pass.weights, layer_pass.after
    if layer_pass.matrix is None:
        layer_pass.matrix = backend.quantize(values.reshape(len(bias), -1), layer_pass.levels)
    layer_pass.saved = layer_pass.matrix, columns
    if after is None:
        return backend.product(layer_pass.matrix, columns, bias)
    after.activations, peak = backend.gated_product(layer_pass.matrix, columns, bias, after.slope)
    return backend.quantize(after.activations, layer_pass.levels, peak)


def _multiply_back(
    layer_pass: LayerPass, weight: "QuantizedTensor", columns: "QuantizedTensor", gradient: "Array"
) -> "Array":
    """The backward pass of `_multiply`. Across a fused ReLU, the gradient travels already quantized."""
    backend, before = layer_pass.backend, layer_pass.before
    rounded = backend.round_gradient(gradient, layer_pass.levels) if layer_pass.after is None else gradient
    weight_gradient, bias_gradient = layer_pass.gradients
    if layer_pass.leaves_factors:
        layer_pass.factors = rounded, columns.transposed()
    else:
        backend.product(rounded, columns.transposed(), out=weight_gradient.reshape(len(bias_gradient), -1))
    backend.sum_operand(rounded, out=bias_gradient)
    if before is None:
        return backend.product(weight.transposed(), rounded) if layer_pass.needs_input_gradient else None
    gated, peak = backend.gated_product(weight.transposed(), rounded, None, before.slope, before.activations)
    before.activations = None
    return backend.round_gradient(gated, layer_pass.levels, peak)


def _require_bias(module: Any) -> None:
    require(module.bias is not None, Reason.BAD_TRAINING_CONFIG, "has bias=False; use bias=True")
