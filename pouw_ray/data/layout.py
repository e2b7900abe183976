"""How a user's file maps to a model's inputs and outputs. It travels with the model."""

import math
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.options import DateOrder, FileOptions, ReadingOptions
from pouw_ray.errors import InputError

Kind = Literal["classification", "regression"]
DatePart = Literal["days", "year", "month", "day", "weekday", "hour"]
Extent = Annotated[int, msgspec.Meta(ge=1)]
# Of a column, counted from 0.
Position = Annotated[int, msgspec.Meta(ge=0)]


class ColumnEncoding(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """How a column becomes features: a number as itself, or else one indicator for each category."""

    categories: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)] | None = None
    unit: str = ""

    @property
    def width(self) -> int:
        return 1 if self.categories is None else len(self.categories)


class DateEncoding(NamedTuple):
    """How a column of dates or times becomes features: a number for each of `parts`.

    This and `Reading` are stored as arrays, which is how a decoder tells them from the released records.
    """

    parts: Annotated[tuple[DatePart, ...], msgspec.Meta(min_length=1)]
    # What the part "days" counts from, in days since 1970. From 1970 itself, float32 would lose the minutes.
    first_day: int = 0
    # As the training file wrote a date such as 01/02/2024, if it had any.
    order: DateOrder | None = None

    @property
    def width(self) -> int:
        return len(self.parts)

    @property
    def categories(self) -> None:
        return None

    @property
    def unit(self) -> str:
        return ""


Encoding = ColumnEncoding | DateEncoding


class Reading(NamedTuple):
    """Which version of the reader read the training file, and what it settled. Version 1 recorded none."""

    version: Literal[2] = 2
    options: ReadingOptions = ReadingOptions()
    # The mean size of each column of percentages, as a fraction. It tells whether a later 12 means 12%.
    percent_sizes: tuple[float, ...] = ()


class LeftOut(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A column of the training file that the model does not use, and the reason."""

    position: Position
    name: str | None
    reason: str


class Layout(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The record of how a training file was read: which columns became which features, and the classes.

    It is stored with the model, so that new data is read the same way.
    """

    input_shape: tuple[Extent, ...]
    element: Literal["uint8", "int32", "float32"]
    # Class number i is labels[i], in the user's spelling. None for regression.
    labels: tuple[str, ...] | None
    # The names of the feature columns in the model's order, and of the target. None if the data had no names.
    columns: tuple[str, ...] | None = None
    target: str | None = None
    # Where the target stood among all of a table's columns. None if it came apart from them.
    target_position: Position | None = None
    # One for each feature column. Empty if all are plain numbers.
    encodings: tuple[Encoding, ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    # The key "options" is fixed by stored data. Options alone mean version 1 of the reader.
    reading: FileOptions | Reading = msgspec.field(default=Reading(), name="options")

    def __post_init__(self) -> None:
        if self.encodings and sum(encoding.width for encoding in self.encodings) != self.feature_count:
            raise ValueError("the encodings do not match the input shape")
        used = len(self.encodings) or self.feature_count
        if self.columns is not None and len(self.columns) != used:
            raise ValueError("the columns do not match the input shape")
        others = [each.position for each in self.left_out]
        others += [] if self.target_position is None else [self.target_position]
        if len(set(others)) != len(others) or max(others, default=0) >= used + len(others):
            raise ValueError("the target or a column that is left out has no place of its own")

    @property
    def reader_version(self) -> int:
        return self.reading.version if isinstance(self.reading, Reading) else 1

    @property
    def options(self) -> ReadingOptions:
        if isinstance(self.reading, Reading):
            return self.reading.options
        return ReadingOptions(**msgspec.structs.asdict(self.reading))

    @property
    def percent_sizes(self) -> tuple[float, ...]:
        return self.reading.percent_sizes if isinstance(self.reading, Reading) else ()

    @property
    def column_encodings(self) -> tuple[Encoding, ...]:
        return self.encodings or (ColumnEncoding(),) * self.feature_count

    @property
    def feature_positions(self) -> list[int]:
        """Where the feature columns stood among all of the training table's."""
        others = {self.target_position, *(each.position for each in self.left_out)} - {None}
        return [at for at in range(len(self.column_encodings) + len(others)) if at not in others]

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
