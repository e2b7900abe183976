"""The activation functions, which act on one value at a time."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from msgspec import Meta

from chain.work.layers.base import BaseLayer, LayerPass, Shape
from chain.work.numerics.functions import sigmoid, tanh

if TYPE_CHECKING:
    from chain.work.numerics.arrays import Array


class Relu(BaseLayer, frozen=True, tag="relu"):
    """The activation max(x, 0)."""

    torch_names: ClassVar[tuple[str, ...]] = ("ReLU",)
    slope: ClassVar[float] = 0.0

    def forward(self, layer_pass: LayerPass, x: "Array") -> "Array":
        layer_pass.saved = layer_pass.backend.gate(x, x, 0.0)
        return layer_pass.saved

    def backward(self, layer_pass: LayerPass, gradient: "Array") -> "Array":
        return layer_pass.backend.gate(gradient, layer_pass.saved, 0.0)


class LeakyRelu(BaseLayer, frozen=True, tag="leaky_relu"):
    """The activation that keeps positive values, and multiplies the others by `slope`."""

    slope: Annotated[float, Meta(ge=0, le=1)] = 0.01

    torch_names: ClassVar[tuple[str, ...]] = ("LeakyReLU",)

    def forward(self, layer_pass: LayerPass, x: "Array") -> "Array":
        layer_pass.saved = layer_pass.backend.gate(x, x, self.slope)
        return layer_pass.saved

    def backward(self, layer_pass: LayerPass, gradient: "Array") -> "Array":
        return layer_pass.backend.gate(gradient, layer_pass.saved, self.slope)

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        return nn.LeakyReLU(self.slope)

    @classmethod
    def from_torch(cls, module: Any) -> Self:
        return cls(float(module.negative_slope))


class Sigmoid(BaseLayer, frozen=True, tag="sigmoid"):
    """The logistic activation, 1 / (1 + e^-x)."""

    torch_names: ClassVar[tuple[str, ...]] = ("Sigmoid",)

    def forward(self, layer_pass: LayerPass, x: "Array") -> "Array":
        layer_pass.saved = sigmoid(layer_pass.backend, x)
        return layer_pass.saved

    def backward(self, layer_pass: LayerPass, gradient: "Array") -> "Array":
        return gradient * (layer_pass.saved * (1.0 - layer_pass.saved))


class Tanh(BaseLayer, frozen=True, tag="tanh"):
    """The hyperbolic tangent as an activation."""

    torch_names: ClassVar[tuple[str, ...]] = ("Tanh",)

    def forward(self, layer_pass: LayerPass, x: "Array") -> "Array":
        layer_pass.saved = tanh(layer_pass.backend, x)
        return layer_pass.saved

    def backward(self, layer_pass: LayerPass, gradient: "Array") -> "Array":
        return gradient * (1.0 - layer_pass.saved * layer_pass.saved)
