"""How a user's file maps to a model's inputs and outputs. It travels with the model."""

import math
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from pouw_ray.errors import InputError

Kind = Literal["classification", "regression"]
Extent = Annotated[int, msgspec.Meta(ge=1)]


class Layout(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    input_shape: tuple[Extent, ...]
    element: Literal["uint8", "float32"]
    # Class number i is labels[i], in the user's spelling. None for regression.
    labels: tuple[str, ...] | None
    # The names of the feature columns in the model's order, and of the target. None if the data had no names.
    columns: tuple[str, ...] | None = None
    target: str | None = None
    # Where the target stands in a table without a header, counted from 0. None is the last column.
    target_position: Annotated[int, msgspec.Meta(ge=0)] | None = None

    def __post_init__(self) -> None:
        if self.columns is not None and len(self.columns) != self.feature_count:
            raise ValueError("the columns do not match the input shape")
        if (self.target_position or 0) > self.feature_count:
            raise ValueError("the target lies beyond the last column")

    @property
    def feature_count(self) -> int:
        return math.prod(self.input_shape)

    @property
    def kind(self) -> Kind:
        return "regression" if self.labels is None else "classification"


def as_model_input(features: NDArray[Any], layout: Layout, source: str) -> NDArray[Any]:
    """Give features the shape and element type that the model was trained on, if that loses nothing."""
    shape = features.shape[1:]
    is_flat = len(shape) == 1 or len(layout.input_shape) == 1
    if shape != layout.input_shape and not (is_flat and math.prod(shape) == layout.feature_count):
        raise InputError(
            f"{source} has rows of {_spell(shape)} values, but the model takes {_spell(layout.input_shape)}; "
            "give data of the kind that it was trained on"
        )
    if layout.element == "uint8" and features.dtype != np.uint8:
        misfits = np.argwhere((features < 0) | (features > 255) | (features != np.rint(features)))
        if len(misfits):
            raise InputError(
                f"{source}, row {misfits[0][0] + 1}: the model takes whole numbers from 0 to 255, "
                f"not {features[tuple(misfits[0])]:g}; give the values unscaled"
            )
    return features.astype(layout.element, copy=False).reshape(-1, *layout.input_shape)


def _spell(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))
