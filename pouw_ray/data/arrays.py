"""Features and targets that come as arrays, from a file or from Python."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.frames import spell_objects
from pouw_ray.data.limits import check_size
from pouw_ray.data.table import RawTable, Values
from pouw_ray.errors import InputError

_MOST_CHANNELS = 4


def as_array(values: Any, source: str) -> NDArray[Any]:
    try:
        # A tensor is told by its methods, so that reading data never imports torch.
        if hasattr(values, "detach"):
            tensor = values.detach().cpu()
            return np.asarray(tensor.float() if str(tensor.dtype) == "torch.bfloat16" else tensor)
        if hasattr(values, "isna"):
            return np.asarray(values.astype(object).where(values.notna(), None).to_numpy())
        if np.ma.is_masked(values):
            return np.asarray(values.astype(np.float64).filled(np.nan))
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} do not form a NumPy array: {error}") from None


def values_of(column: NDArray[Any]) -> Values:
    return column if column.dtype.kind in "iuf" else spell_objects(column)


def is_mixed(values: NDArray[Any]) -> bool:
    """Whether these are rows with text in them, to be read like the cells of a file."""
    return values.ndim == 2 and values.dtype.kind in "OSU"


def table_of(values: NDArray[Any], source: str) -> RawTable:
    check_size(source, *values.shape)
    return RawTable(source, None, [partial(values_of, each) for each in values.T], range(1, len(values) + 1))


def has_channels_last(values: NDArray[Any]) -> bool:
    return values.ndim == 4 and values.shape[3] <= _MOST_CHANNELS < values.shape[1]


def features_of(values: NDArray[Any], source: str) -> NDArray[Any]:
    """A copy as uint8 or float32, in which images have a channel axis before the others."""
    if values.dtype.kind not in "buif":
        raise InputError(f"{source}: the type {values.dtype} is not numeric; convert the values to numbers")
    if not 2 <= values.ndim <= 4 or values.size == 0:
        raise InputError(
            f"{source}: the shape {values.shape} is not that of features; "
            "give (rows, features), (rows, height, width) or (rows, channels, height, width)"
        )
    check_size(source, len(values), math.prod(values.shape[1:]))
    values = np.moveaxis(values, 3, 1) if has_channels_last(values) else values
    with np.errstate(over="ignore"):
        features = values.astype(np.uint8 if values.dtype == np.uint8 else np.float32, order="C")
    if features.dtype != np.uint8:
        is_infinite = np.isinf(features).reshape(len(features), -1).any(axis=1)
        if is_infinite.any():
            raise InputError(
                f"{source}, row {is_infinite.argmax() + 1}: a value is infinite or above 3e38; "
                "make it NaN if it is missing, or remove the row"
            )
    return features[:, np.newaxis] if features.ndim == 3 else features
