"""What every layer provides, and what it is given.

Activations have the batch on their last axis: [features, rows] or [channels, height, width, rows]. So a
channel is contiguous, flattening is free, and weights keep PyTorch's layout.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import NDArray

from chain.codec import Record
from chain.errors import Reason, require

if TYPE_CHECKING:
    from chain.work.backends.reference import Backend
    from chain.work.numerics.arrays import Array
    from chain.work.numerics.quantized import Factors, QuantizedTensor

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Parameter:
    """The description of one tensor that a layer trains, such as its weight or its bias.

    With `fans` (fan-in, fan-out) it starts at random, and otherwise at `fill`.
    """

    name: str
    shape: Shape
    fans: tuple[int, int] | None = None
    fill: float = 0.0


@dataclass(frozen=True, eq=False)
class ChannelStatistics:
    """A batch norm's mean and variance for each channel, taken over `count` values."""

    mean: NDArray[np.float64]
    variance: NDArray[np.float64]
    count: int = 1

    @classmethod
    def pool(cls, batches: Sequence["ChannelStatistics"]) -> "ChannelStatistics":
        """Combine several batches' statistics into one, adding them in the order given."""
        count = sum(batch.count for batch in batches)
        mean, variance = np.zeros((2, len(batches[0].mean)))
        for batch in batches:
            mean += batch.mean * (batch.count / count)
        for batch in batches:
            variance += (batch.variance + (batch.mean - mean) * (batch.mean - mean)) * (batch.count / count)
        return cls(mean, variance, count)


@dataclass(eq=False, slots=True)
class FusedRelu:
    """A ReLU or leaky ReLU between two dense layers, which in training is folded into their products.

    The two layers share this object, and hand each other quantized tensors. That saves passes over memory.
    """

    slope: float
    # The ReLU's output, which `forward` saves for `backward`.
    activations: "Array" = None


@dataclass(eq=False, slots=True)
class LayerPass:
    """What one layer works with in one pass over a batch: its weights, and what it saves for `backward`."""

    backend: "Backend"
    # The largest integer that an operand is quantized to.
    levels: int
    # Flat, one for each parameter. `backward` fills the gradients.
    weights: list["Array"]
    gradients: list["Array"]
    # Names this layer's randomness in this iteration. None outside training.
    noise_key: tuple[object, ...] | None = None
    # A batch norm's statistics. A finished model gives them; otherwise the layer leaves the batch's own here.
    statistics: ChannelStatistics | None = None
    # False for the first layer with weights, since nothing before it is trained.
    needs_input_gradient: bool = True
    # Whatever `forward` saves for `backward`.
    saved: Any = None
    # The layer's quantized matrix of weights. Unless it is given, the layer computes it and leaves it here.
    matrix: "QuantizedTensor | None" = None
    # Whether the input is already a QuantizedTensor, and not an array.
    is_input_rounded: bool = False
    # The fused ReLUs just before and just after this layer.
    before: FusedRelu | None = None
    after: FusedRelu | None = None
    # Whether `backward` leaves the two factors of the matrix's gradient in `factors`, without multiplying
    # them.
    leaves_factors: bool = False
    factors: "Factors | None" = None

    def round_input(self, x: "Array") -> "QuantizedTensor":
        """Quantize the layer's input.

        Outside training each row has its own step, so that its result does not depend on the other rows.
        """
        if self.is_input_rounded:
            return cast("QuantizedTensor", x)
        if self.noise_key is None:
            return self.backend.round_each_row(x, self.levels)
        return self.backend.quantize(x, self.levels)


class BaseLayer(Record, frozen=True):
    """The base class of all layers: a record of options, with a shape rule and the two passes."""

    # The class in torch.nn that does the same, and the options of it that cannot vary.
    torch_names: ClassVar[tuple[str, ...]]
    torch_options: ClassVar[dict[str, object]] = {}
    keeps_statistics: ClassVar[bool] = False

    @classmethod
    def kind(cls) -> str:
        return str(cls.__struct_config__.tag)

    def output_shape(self, shape: Shape) -> Shape:
        """The shape of one row's output. Raises Invalid, saying what to change, if `shape` does not fit."""
        return shape

    def scratch_size(self, shape: Shape) -> int:
        """Values held for one row besides the output."""
        return 0

    def parameters(self, shape: Shape) -> tuple[Parameter, ...]:
        return ()

    def forward(self, layer_pass: LayerPass, x: "Array") -> "Array":
        """Compute the output. It must leave `x` as it is, which the layer before may have saved."""
        raise NotImplementedError

    def backward(self, layer_pass: LayerPass, gradient: "Array") -> "Array":
        """Turn the loss's gradient at the output into that at the input, and fill `layer_pass.gradients`."""
        raise NotImplementedError

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        """Build the same layer in PyTorch.

        `nn` is torch.nn, handed in so that describing a model never imports it.
        """
        return getattr(nn, self.torch_names[0])()

    @classmethod
    def from_torch(cls, module: Any) -> Self:
        return cls()


def describe_shape(shape: Shape) -> str:
    return "x".join(map(str, shape))


def require_image(shape: Shape) -> None:
    detail = f"needs channels x height x width but gets a flat row of {shape[0]}; use it only on images"
    require(len(shape) == 3, Reason.BAD_TRAINING_CONFIG, f"{detail}, before flatten")


def square_option(module: Any, name: str) -> int:
    """A torch option that must be the same for height and width."""
    value = getattr(module, name)
    sides = set(value) if isinstance(value, tuple | list) else {value}
    side = sides.pop()
    detail = f"has {name}={value!r}; use one number for both height and width"
    require(not sides and isinstance(side, int), Reason.BAD_TRAINING_CONFIG, detail)
    return int(side)
