"""The rows that a trained model is asked about."""

from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from pouw_ray.data.arrays import features_of
from pouw_ray.data.cells import as_number, is_missing
from pouw_ray.data.columns import expected_names, match_layout
from pouw_ray.data.formats import read_file
from pouw_ray.data.layout import Layout, as_model_input
from pouw_ray.data.table import Columns, Table
from pouw_ray.errors import InputError


def read_features(path: str | PathLike[str], layout: Layout) -> NDArray[Any]:
    """The file's features in the model's order, shape and element type. A target column is passed over."""
    content = read_file(Path(path))
    features = _from_table(content, layout) if isinstance(content, Table) else features_of(content, str(path))
    return as_model_input(features, layout, str(path))


def _from_table(table: Table, layout: Layout) -> NDArray[Any]:
    columns = Columns(table, expected_names(layout))
    choice = match_layout(columns, layout)
    body = columns.read(choice.features, choice.target)
    is_by_position = columns.names is None or layout.columns is None
    # One column too many may as well be row numbers in front, which would shift every feature.
    if is_by_position and choice.target is not None and not _could_be_targets(body.targets, layout):
        raise InputError(
            f"{table.path} has one column more than the model has features, and column {choice.target + 1} "
            "does not hold its classes; remove the column that is not a feature"
        )
    return body.features


def _could_be_targets(cells: list[str], layout: Layout) -> bool:
    if layout.labels is None:
        return True
    known = {*layout.labels, *map(as_number, layout.labels)} - {None}
    return 2 * sum(cell in known or as_number(cell) in known or is_missing(cell) for cell in cells) >= len(
        cells
    )
