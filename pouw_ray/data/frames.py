"""Tables whose columns have types: Parquet files, and the data frames of pandas, Polars and Arrow."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import quoted
from pouw_ray.data.limits import check_size, check_unpacked_size
from pouw_ray.data.table import RawTable, Values
from pouw_ray.errors import InputError


def is_frame(value: object) -> bool:
    """Whether a value is a data frame. Its methods tell, so that no library is imported for nothing."""
    return hasattr(value, "columns") and (hasattr(value, "iloc") or hasattr(value, "__arrow_c_stream__"))


def read_frame(frame: Any, source: str) -> RawTable:
    if not is_frame(frame):
        raise InputError(f"{source} is a {type(frame).__name__}; give a pandas, Polars or Arrow table")
    check_size(source, *frame.shape)
    if not hasattr(frame, "iloc"):
        import pyarrow

        return _from_arrow(pyarrow.table(frame), source)
    return RawTable(
        source=source,
        names=tuple(str(name).strip() for name in frame.columns),
        columns=[partial(_pandas_values, frame, position) for position in range(frame.shape[1])],
        row_numbers=range(1, len(frame) + 1),
        declared_categorical=frozenset(at for at, kind in enumerate(frame.dtypes) if kind.name == "category"),
    )


def read_parquet(content: bytes, path: Path) -> RawTable:
    import pyarrow
    from pyarrow import parquet

    try:
        metadata = parquet.read_metadata(pyarrow.BufferReader(content))
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        check_size(str(path), metadata.num_rows, metadata.num_columns)
        check_unpacked_size(str(path), sum(group.total_byte_size for group in groups))
        values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
        check_unpacked_size(str(path), 4 * values)
        # As a dictionary, a long text that many rows repeat is held once.
        texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(pyarrow.BufferReader(content), read_dictionary=texts).read()
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({quoted(str(error))}); copy it again") from None
    return _from_arrow(table, str(path))


def spell_objects(values: NDArray[Any]) -> list[str]:
    if values.dtype.kind == "S":
        return [value.decode(errors="backslashreplace") for value in values.tolist()]
    return ["" if value is None else str(value) for value in values]


def _pandas_values(frame: Any, position: int) -> Values:
    series = frame.iloc[:, position]
    if series.dtype.kind in "iuf":
        numbers: NDArray[np.float64] = series.to_numpy(np.float64, na_value=np.nan)
        return numbers
    return spell_objects(series.astype(object).where(series.notna(), None).to_numpy())


def _from_arrow(table: Any, source: str) -> RawTable:
    names = tuple(name.strip() for name in table.column_names)
    places = (f"{source}, column {quoted(name)}" for name in names)
    columns = [partial(_arrow_values, *each) for each in zip(table.columns, places, strict=True)]
    return RawTable(source, names, columns, range(1, table.num_rows + 1), declared_index=_find_index(table))


def _find_index(table: Any) -> frozenset[int]:
    """pandas saves a frame's index as the last columns, where one would be taken for the target."""
    try:
        index = table.schema.pandas_metadata["index_columns"]
        return frozenset(at for at, name in enumerate(table.column_names) if name in index)
    except (TypeError, KeyError, ValueError):
        return frozenset()


def _arrow_values(column: Any, place: str) -> Values:
    import pyarrow
    from pyarrow import types

    kind = column.type
    try:
        if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
            numbers: NDArray[np.float64] = column.cast(pyarrow.float64(), safe=False).to_numpy()
            return numbers
        if types.is_timestamp(kind):
            column = column.cast(pyarrow.timestamp(kind.unit))
        return [cell for chunk in column.chunks for cell in _arrow_texts(chunk)]
    except pyarrow.ArrowException:
        raise InputError(
            f"{place}: values of the type {quoted(str(kind))} cannot be read; leave it out with --ignore"
        ) from None


def _arrow_texts(chunk: Any) -> list[str]:
    if hasattr(chunk, "dictionary"):
        words = _arrow_texts(chunk.dictionary)
        return ["" if code is None else words[code] for code in chunk.indices.to_pylist()]
    if chunk.type == "bool":
        return ["" if truth is None else str(truth) for truth in chunk.to_pylist()]
    return [text or "" for text in chunk.cast("large_string").to_pylist()]
