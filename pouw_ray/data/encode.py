"""Columns become features. NaN means missing: the chain puts the mean of the training rows in its place."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.column import Column
from pouw_ray.data.layout import ColumnEncoding
from pouw_ray.data.limits import check_size

_UNLISTED = -1
_CHUNK_VALUES = 1 << 20


@dataclass(frozen=True, eq=False)
class EncodedTable:
    """One column's values as read by its encoding, before categories are spread into one-hot features."""

    encoding: ColumnEncoding
    # Numbers, or the index of each row's category.
    values: NDArray[Any]
    # The cells whose category the encoding does not list.
    unlisted: Sequence[str] = ()


def encode_column(column: Column, encoding: ColumnEncoding) -> EncodedTable:
    if encoding.categories is None:
        return EncodedTable(encoding, column.read_numbers(encoding.unit))
    listed = {category: index for index, category in enumerate(encoding.categories)}
    indices = {cell: listed.get(column.name_category(cell), _UNLISTED) for cell in column.counts}
    values = np.array([indices[cell] for cell in column.cells], np.int32)
    unlisted = [cell for cell, index in indices.items() if index == _UNLISTED and not column.is_missing(cell)]
    return EncodedTable(encoding, values, unlisted)


def join_features(columns: Sequence[EncodedTable], source: str) -> NDArray[np.float32]:
    """Put the columns side by side as [rows, features], with one feature for each category.

    A category that is not listed counts as missing, and so as the average of those that are.
    """
    rows, width = len(columns[0].values), sum(column.encoding.width for column in columns)
    check_size(f"{source}, with a column for each category,", rows, width)
    features = np.empty((rows, width), np.float32)
    # Writing a column touches every row, so a few rows at a time stay in the cache.
    step = max(_CHUNK_VALUES // width, 64)
    for first in range(0, rows, step):
        start = 0
        for column in columns:
            block = features[first : first + step, start : start + column.encoding.width]
            values = column.values[first : first + step, np.newaxis]
            if column.encoding.categories is None:
                block[...] = values
            else:
                block[...] = np.where(values == _UNLISTED, np.nan, values == np.arange(block.shape[1]))
            start += column.encoding.width
    return features
