"""The activation functions, which act on one value at a time."""

from typing import Annotated, Any, ClassVar, Self

from msgspec import Meta

from chain.work.graph.operations.base import Arrays, Call
from chain.work.layers.base import BaseLayer, Shape
from chain.work.numerics.arrays import Array
from chain.work.numerics.functions import sigmoid, tanh


class Relu(BaseLayer, frozen=True, tag="relu"):
    """The activation max(x, 0)."""

    torch_names: ClassVar[tuple[str, ...]] = ("ReLU",)
    slope: ClassVar[float] = 0.0

    def forward(self, call: Call, inputs: Arrays) -> Array:
        (x,) = inputs
        call.saved = call.backend.gate(x, x, 0.0)
        return call.saved

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return [call.backend.gate(gradient, call.saved, 0.0)]


class LeakyRelu(BaseLayer, frozen=True, tag="leaky_relu"):
    """The activation that keeps positive values, and multiplies the others by `slope`."""

    slope: Annotated[float, Meta(ge=0, le=1)] = 0.01

    torch_names: ClassVar[tuple[str, ...]] = ("LeakyReLU",)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        (x,) = inputs
        call.saved = call.backend.gate(x, x, self.slope)
        return call.saved

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return [call.backend.gate(gradient, call.saved, self.slope)]

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        return nn.LeakyReLU(self.slope)

    @classmethod
    def from_torch(cls, module: Any) -> Self:
        return cls(float(module.negative_slope))


class Sigmoid(BaseLayer, frozen=True, tag="sigmoid"):
    """The logistic activation, 1 / (1 + e^-x)."""

    torch_names: ClassVar[tuple[str, ...]] = ("Sigmoid",)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        (x,) = inputs
        call.saved = sigmoid(call.backend, x)
        return call.saved

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return [gradient * (call.saved * (1.0 - call.saved))]


class Tanh(BaseLayer, frozen=True, tag="tanh"):
    """The hyperbolic tangent as an activation."""

    torch_names: ClassVar[tuple[str, ...]] = ("Tanh",)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        (x,) = inputs
        call.saved = tanh(call.backend, x)
        return call.saved

    def backward(self, call: Call, gradient: Array) -> Arrays:
        return [gradient * (1.0 - call.saved * call.saved)]
