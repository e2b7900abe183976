"""What every layer provides.

Activations have the batch on their last axis: [features, rows] or [channels, height, width, rows]. So a
channel is contiguous, flattening is free, and weights keep PyTorch's layout.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from chain.codec import Record
from chain.errors import Reason, require
from chain.work.graph.operations.base import Arrays, Call
from chain.work.numerics.arrays import Array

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


class BaseLayer(Record, frozen=True):
    """The base class of all layers: a record of options, with a shape rule and the two passes.

    The executor runs it as it runs a graph's `Operation`. Its place in the list decides its inputs.
    """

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

    def forward(self, call: Call, inputs: Arrays) -> Array:
        """`inputs` are the output of the layer before, and then one for each of `parameters`."""
        raise NotImplementedError

    def backward(self, call: Call, gradient: Array) -> Arrays:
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
