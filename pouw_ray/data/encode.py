"""Columns become features. NaN means missing: the chain puts the mean of the training rows in its place."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import as_number, spell_number
from pouw_ray.data.column import Column
from pouw_ray.data.dates import read_moments, split_moments
from pouw_ray.data.layout import DateEncoding, Encoding
from pouw_ray.data.limits import check_size

_UNLISTED = -1
_CHUNK_VALUES = 1 << 17


@dataclass(frozen=True, eq=False)
class EncodedTable:
    """One column's values as read by its encoding, before categories are spread into one-hot features."""

    encoding: Encoding
    # Numbers, [rows, parts] of dates, or the index of each row's category.
    values: NDArray[Any]
    # The cells whose category the encoding does not list.
    unlisted: Sequence[str] = ()
    # A guess that the values rest on.
    remark: str | None = None

    def measure_size(self) -> float:
        return float(np.nanmean(np.abs(self.values), dtype=np.float64))


def encode_column(column: Column, encoding: Encoding, percent_size: float | None = None) -> EncodedTable:
    """`percent_size` is the mean size that a column of percentages had in training, if that is known."""
    if isinstance(encoding, DateEncoding):
        return EncodedTable(encoding, split_moments(read_moments(column, encoding.order), encoding))
    if encoding.categories is not None:
        return _encode_categories(column, encoding, encoding.categories)
    numbers, remark = column.read_numbers(encoding.unit), None
    if encoding.unit == "%" and column.position not in column.table.declared_percent:
        numbers, remark = _read_bare_percentages(numbers, column.find_bare_rows(), percent_size)
    return EncodedTable(encoding, numbers.astype(np.float32), remark=remark)


def _read_bare_percentages(
    numbers: NDArray[np.float64], is_bare: NDArray[np.bool_], usual_size: float | None
) -> tuple[NDArray[np.float64], str | None]:
    """12 and 0.12 may both mean 12%. The reading that comes closer to the training rows is taken."""
    sizes = np.abs(numbers[is_bare & (numbers != 0)])
    if not len(sizes):
        return numbers, None
    # The two readings are a factor of 100 apart, so they are equally far off at a factor of 10.
    if usual_size is not None and np.median(sizes) > 10 * usual_size:
        return np.where(is_bare, numbers / 100, numbers), "was trained in %, so 12 is read as 12%"
    return numbers, "was trained in %, and a number without the sign is read as a fraction: 0.12 is 12%"


def _encode_categories(column: Column, encoding: Encoding, categories: tuple[str, ...]) -> EncodedTable:
    listed = {category: index for index, category in enumerate(categories)}
    for category, index in tuple(listed.items()):
        # A spreadsheet saves the code 00412 as 412.
        if column.spell_code(category) and (number := as_number(category)) is not None:
            listed.setdefault(spell_number(number), index)
    indices = {
        cell: listed.get(column.spell_code(cell) or name, listed.get(name, _UNLISTED))
        for cell, name in zip(column.counts, map(column.name_category, column.counts), strict=True)
    }
    unlisted = [cell for cell, index in indices.items() if index == _UNLISTED and not column.is_missing(cell)]
    return EncodedTable(encoding, column.spread(list(indices.values()), np.int32), unlisted)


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
            values = column.values[first : first + step].reshape(len(block), -1)
            if column.encoding.categories is None:
                block[...] = values
            else:
                block[...] = np.where(values == _UNLISTED, np.nan, values == np.arange(block.shape[1]))
            start += column.encoding.width
    return features
