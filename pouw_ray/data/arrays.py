"""Features and targets that come as arrays, from a file or from Python."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.targets import Targets
from pouw_ray.errors import InputError


def as_array(values: Any, source: str) -> NDArray[Any]:
    try:
        # A tensor is told by its methods, so that reading data never imports torch.
        return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} do not form a NumPy array: {error}") from None


def features_of(values: NDArray[Any], source: str) -> NDArray[Any]:
    """A copy as uint8 or float32, in which images have a channel axis."""
    if values.dtype.kind not in "buif":
        raise InputError(f"{source}: the type {values.dtype} is not numeric; convert the values to numbers")
    if not 2 <= values.ndim <= 4 or values.size == 0:
        raise InputError(
            f"{source}: the shape {values.shape} is not that of features; "
            "give (rows, features), (rows, height, width) or (rows, channels, height, width)"
        )
    with np.errstate(over="ignore"):
        features = values.astype(np.uint8 if values.dtype == np.uint8 else np.float32, order="C")
    is_finite = np.isfinite(features).reshape(len(features), -1).all(axis=1)
    if not is_finite.all():
        raise InputError(
            f"{source}, row {is_finite.argmin() + 1}: a value is missing, infinite or above 3e38; "
            "mend or remove the row"
        )
    return features[:, np.newaxis] if features.ndim == 3 else features


def targets_of(values: NDArray[Any], rows: int, source: str) -> Targets:
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{source}: the shape is {values.shape}; give one target for each of {rows:,} rows")
    try:
        cells = [cell.strip() for cell in values.reshape(rows).astype(str).tolist()]
    except ValueError:
        raise InputError(f"{source}: the values cannot be read; give numbers or strings") from None
    if values.dtype == object:
        cells = ["" if value is None else cell for value, cell in zip(values.flat, cells, strict=True)]
    return Targets(cells, source, lambda row: f"{source}, row {row + 1}")
