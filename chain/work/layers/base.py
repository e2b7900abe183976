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
    """A trained tensor. With `fans` (in, out) it starts at random, and otherwise at `fill`."""

    name: str
    shape: Shape
    fans: tuple[int, int] | None = None
    fill: float = 0.0


@dataclass(frozen=True, eq=False)
class ChannelStatistics:
    """Of each channel, over `count` values."""

    mean: NDArray[np.float64]
    variance: NDArray[np.float64]
    count: int = 1

    @classmethod
    def pool(cls, batches: Sequence["ChannelStatistics"]) -> "ChannelStatistics":
        """Of all the batches together, added in the order given."""
        count = sum(batch.count for batch in batches)
        mean, variance = np.zeros((2, len(batches[0].mean)))
        for batch in batches:
            mean += batch.mean * (batch.count / count)
        for batch in batches:
            variance += (batch.variance + (batch.mean - mean) * (batch.mean - mean)) * (batch.count / count)
        return cls(mean, variance, count)


@dataclass(eq=False, slots=True)
class FusedRelu:
    """A rectifier between two dense layers in training. Their products apply it, and pass on operands."""

    slope: float
    # What left the rectifier, from `forward` for `backward`.
    activations: "Array" = None


@dataclass(eq=False, slots=True)
class LayerPass:
    """One layer's part in one pass over a batch."""

    backend: "Backend"
    # The largest integer that an operand is rounded to.
    levels: int
    # Flat, one for each parameter. `backward` fills the gradients.
    weights: list["Array"]
    gradients: list["Array"]
    # Names this layer's randomness in this iteration. None outside training.
    noise_key: tuple[object, ...] | None = None
    # Given for a finished model. Otherwise a layer that needs them leaves the batch's own here.
    statistics: ChannelStatistics | None = None
    needs_input_gradient: bool = True
    # From `forward` for `backward`.
    saved: Any = None
    # The layer's matrix of weights, rounded. Unless it is given, the layer rounds it and leaves it here.
    matrix: "QuantizedTensor | None" = None
    # Then the input is an Operand, not an array.
    is_input_rounded: bool = False
    before: FusedRelu | None = None
    after: FusedRelu | None = None
    # Then `backward` leaves the two factors of the matrix's gradient here, and does not multiply them.
    leaves_factors: bool = False
    factors: "Factors | None" = None

    def round_input(self, x: "Array") -> "QuantizedTensor":
        """Outside training each row has its own scale, so that its result ignores the other rows."""
        if self.is_input_rounded:
            return cast("QuantizedTensor", x)
        if self.noise_key is None:
            return self.backend.round_each_row(x, self.levels)
        return self.backend.quantize(x, self.levels)


class BaseLayer(Record, frozen=True):
    # The class in torch.nn that does the same, and the options of it that cannot vary.
    torch_names: ClassVar[tuple[str, ...]]
    torch_options: ClassVar[dict[str, object]] = {}
    keeps_statistics: ClassVar[bool] = False

    @classmethod
    def kind(cls) -> str:
        return str(cls.__struct_config__.tag)

    def output_shape(self, shape: Shape) -> Shape:
        """For one row. Raises Invalid, saying what to change, if this layer cannot take `shape`."""
        return shape

    def scratch_size(self, shape: Shape) -> int:
        """Values held for one row besides the output."""
        return 0

    def parameters(self, shape: Shape) -> tuple[Parameter, ...]:
        return ()

    def forward(self, context: LayerPass, x: "Array") -> "Array":
        """Must leave `x` as it is."""
        raise NotImplementedError

    def backward(self, context: LayerPass, gradient: "Array") -> "Array":
        """From the loss's gradient at the output to that at the input."""
        raise NotImplementedError

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        """`nn` is torch.nn, handed in so that describing a model never imports it."""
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
