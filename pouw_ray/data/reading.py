"""From a source to rows and their layout, and from a source and a layout to the same rows again."""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from chain.work import Rows
from pouw_ray.data.arrays import features_of, has_channels_last, is_mixed, table_of
from pouw_ray.data.column import Column
from pouw_ray.data.encode import join_features
from pouw_ray.data.formats import Reader
from pouw_ray.data.layout import ColumnEncoding, Kind, Layout, Reading, as_model_input
from pouw_ray.data.matching import encode_match, match_layout
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.sources import DataSource
from pouw_ray.data.survey import NamedColumns, survey_table
from pouw_ray.data.table import RawTable
from pouw_ray.data.targets import Targets
from pouw_ray.errors import InputError


@dataclass(frozen=True)
class TableReading:
    """The result of interpreting a data source: its rows, their layout, and notes for the user."""

    rows: Rows
    layout: Layout
    notes: tuple[str, ...]
    # The features in the shape of the array that they came in, with integers exact. None for a table.
    given: NDArray[Any] | None = None


def check_kind(kind: Kind | None) -> None:
    if kind not in (None, *get_args(Kind)):
        raise InputError(f"--kind is {kind!r}; use 'classification' or 'regression'")


def interpret(
    source: DataSource, wishes: NamedColumns, options: ReadingOptions, kind: Kind | None
) -> TableReading:
    check_kind(kind)
    content = _tabulate(source, bool(wishes.ignore or wishes.categorical or options.missing))
    if isinstance(content, RawTable):
        features, column, layout, notes = _interpret_table(content, source, wishes, options)
    else:
        features, column = features_of(content, source.name), None
        layout = Layout(features.shape[1:], "uint8" if features.dtype == np.uint8 else "float32", None)
        layout = replace(layout, target=source.target_name, reading=Reading(options=options))
        notes = ["the last axis holds the images' channels"] if has_channels_last(content) else []
    targets = Targets(column or Column(source.tabulate_targets(len(features)), 0, options))
    layout = replace(layout, labels=targets.find_labels(kind))
    rows = _join_rows(features, targets, layout)
    notes += [*targets.notes, *_remark_on(rows, layout, kind)]
    return TableReading(rows, layout, tuple(notes), _keep_given(content, rows, targets))


def read_again(source: DataSource, layout: Layout, reader: Reader) -> TableReading:
    options, column = layout.options, None
    content = _tabulate(source, bool(layout.encodings or layout.left_out or options.missing))
    if isinstance(content, RawTable):
        match = match_layout(content, layout)
        features = join_features(encode_match(content, match, layout, options, reader), source.name)
        if source.targets is None and match.target is not None:
            column = reader.class_column(content, match.target, options)
    else:
        features = features_of(content, source.name)
    targets = Targets(column or reader.class_column(source.tabulate_targets(len(features)), 0, options))
    rows = _join_rows(as_model_input(features, layout, source.name), targets, layout)
    return TableReading(rows, layout, (), _keep_given(content, rows, targets))


def _keep_given(content: RawTable | NDArray[Any], rows: Rows, targets: Targets) -> NDArray[Any] | None:
    if isinstance(content, RawTable):
        return None
    if content.dtype.kind in "iu" and content.dtype != np.uint8:
        integers: NDArray[Any] = content[targets.is_known]
        return integers
    is_moved = has_channels_last(content) and rows.features.ndim == 4
    return (np.moveaxis(rows.features, 1, 3) if is_moved else rows.features).reshape(-1, *content.shape[1:])


def _tabulate(source: DataSource, needs_columns: bool) -> RawTable | NDArray[Any]:
    """The source's features as a table. An array of numbers stays an array, unless its columns matter."""
    content = source.features
    if isinstance(content, RawTable) or not (needs_columns or is_mixed(content)):
        return content
    if content.ndim != 2:
        raise InputError(f"{source.name} has no columns; leave out --ignore, --categorical and --missing")
    return table_of(content, source.name)


def _interpret_table(
    table: RawTable, source: DataSource, wishes: NamedColumns, options: ReadingOptions
) -> tuple[NDArray[Any], Column | None, Layout, list[str]]:
    survey = survey_table(table, wishes, options, holds_target=source.targets is None)
    features = join_features(list(survey.features.values()), table.source)
    encodings = tuple(each.encoding for each in survey.features.values())
    sizes = tuple(each.measure_size() for each in survey.features.values() if each.encoding.unit == "%")
    position = survey.target.position if survey.target else None
    layout = Layout(
        input_shape=features.shape[1:],
        element="float32",
        labels=None,
        columns=tuple(table.names[at] for at in survey.features) if table.names else None,
        target=table.names[position] if table.names and position is not None else source.target_name,
        target_position=position,
        encodings=() if set(encodings) == {ColumnEncoding()} else encodings,
        left_out=tuple(survey.left_out),
        reading=Reading(options=survey.options, percent_sizes=sizes),
    )
    return features, survey.target, layout, survey.notes


def _join_rows(features: NDArray[Any], targets: Targets, layout: Layout) -> Rows:
    kept = features if targets.is_known.all() else features[targets.is_known]
    return Rows(kept, targets.encode(layout.labels))


def _remark_on(rows: Rows, layout: Layout, kind: Kind | None) -> list[str]:
    notes = []
    if rows.features.dtype != np.uint8 and np.isnan(rows.features.min()):
        notes.append("a missing number counts as its column's mean over the training rows")
    labels = layout.labels or ()
    is_table = len(layout.input_shape) == 1
    if (
        kind is None
        and is_table
        and len(labels) > 2
        and all(label.lstrip("-").isdecimal() for label in labels)
    ):
        notes.append("the target's whole numbers are classes; if they are quantities, give --kind regression")
    return notes
