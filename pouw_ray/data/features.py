"""The rows that a trained model is asked about."""

import logging
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from pouw_ray.data.arrays import as_array, features_of, is_mixed, table_of
from pouw_ray.data.cells import list_names
from pouw_ray.data.encode import join_features
from pouw_ray.data.formats import Reader
from pouw_ray.data.frames import is_frame
from pouw_ray.data.layout import Layout, as_model_input
from pouw_ray.data.legacy import read_as_trained
from pouw_ray.data.matching import (
    check_header,
    check_spare_column,
    encode_match,
    list_expected_names,
    match_layout,
    settle_decimal,
)
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable

_logger = logging.getLogger(__name__)
_IN_MEMORY = "the features"


def read_features(data: Any, layout: Layout, options: ReadingOptions | None = None) -> NDArray[Any]:
    """The features of a file, data frame or array, in the model's order, shape and element type.

    A target column is passed over. Rows that get no prediction, and guesses, are logged as warnings.
    """
    settled = (options or ReadingOptions()).inherit(layout.options)
    return read_as_trained(layout, partial(_read, data, layout, settled))


def _read(data: Any, layout: Layout, options: ReadingOptions, reader: Reader) -> NDArray[Any]:
    content: RawTable | NDArray[Any]
    if isinstance(data, str | PathLike):
        source, found = str(data), reader.read(Path(data), options, list_expected_names(layout))
        content = found if isinstance(found, RawTable) else found.features
    else:
        source = _IN_MEMORY
        content = reader.take_frame(data, source) if is_frame(data) else as_array(data, source)
    if not isinstance(content, RawTable):
        is_encoded = layout.encodings or layout.left_out or options.missing
        if not is_mixed(content) and not (content.ndim == 2 and is_encoded):
            return as_model_input(features_of(content, source), layout, source)
        content = table_of(content, source)
    return as_model_input(_from_table(content, layout, options, reader), layout, source)


def _from_table(table: RawTable, layout: Layout, options: ReadingOptions, reader: Reader) -> NDArray[Any]:
    match = match_layout(table, layout)
    if options.header is None:
        check_header(table, match, layout)
    check_spare_column(table, match, layout, options)
    columns = encode_match(table, match, layout, settle_decimal(table, match, layout, options), reader)
    for note in table.list_warnings():
        _logger.warning("%s: %s", table.source, note)
    for position, column in zip(match.features, columns, strict=True):
        place = f"{table.source}, column {table.name_column(position)}"
        if column.remark:
            _logger.warning("%s: the model %s", place, column.remark)
        if column.unlisted:
            unlisted = list_names(column.unlisted)
            _logger.warning(
                "%s: the model has no category for %s, which it takes as missing", place, unlisted
            )
    return join_features(columns, table.source)
