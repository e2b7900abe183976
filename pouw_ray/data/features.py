"""The rows that a trained model is asked about."""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from numpy.typing import NDArray

from pouw_ray.data.arrays import as_array, features_of, is_mixed, table_of
from pouw_ray.data.cells import list_names
from pouw_ray.data.encode import join_features
from pouw_ray.data.formats import read_file
from pouw_ray.data.frames import is_frame, read_frame
from pouw_ray.data.layout import Layout, as_model_input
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

    A target column is passed over. Of the training file's options only `missing` carries over, since the
    others say how that one file was saved.
    """
    options = options or ReadingOptions()
    options = replace(options, missing=(*layout.options.missing, *options.missing))
    content: RawTable | NDArray[Any]
    if isinstance(data, str | PathLike):
        source, found = str(data), read_file(Path(data), options, list_expected_names(layout))
        content = found if isinstance(found, RawTable) else found.features
    else:
        source = _IN_MEMORY
        content = read_frame(data, source) if is_frame(data) else as_array(data, source)
    if not isinstance(content, RawTable):
        is_encoded = layout.encodings or layout.left_out or options.missing
        if not is_mixed(content) and not (content.ndim == 2 and is_encoded):
            return as_model_input(features_of(content, source), layout, source)
        content = table_of(content, source)
    return as_model_input(_from_table(content, layout, options), layout, source)


def _from_table(table: RawTable, layout: Layout, options: ReadingOptions) -> NDArray[Any]:
    match = match_layout(table, layout)
    if options.header is None:
        check_header(table, match, layout)
    check_spare_column(table, match, layout, options)
    columns = encode_match(table, match, layout, settle_decimal(table, match, layout, options))
    for position, column in zip(match.features, columns, strict=True):
        if column.unlisted:
            _logger.warning(
                "%s, column %s: the model has no category for %s, which it takes as missing",
                table.source,
                table.name_column(position),
                list_names(column.unlisted),
            )
    return join_features(columns, table.source)
