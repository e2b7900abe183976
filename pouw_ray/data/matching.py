"""Find a trained model's columns in a table, and encode them as they were in training."""

from dataclasses import dataclass

from msgspec.structs import replace

from pouw_ray.data.cells import as_number, count_of, fold, is_missing, list_names
from pouw_ray.data.column import Column
from pouw_ray.data.decimals import find_decimal_mark
from pouw_ray.data.encode import EncodedTable, encode_column
from pouw_ray.data.formats import Reader
from pouw_ray.data.layout import ColumnEncoding, Layout
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError


@dataclass(frozen=True)
class ColumnMatch:
    """The positions in a table of a model's feature columns, in the model's order, and of its target."""

    features: list[int]
    target: int | None
    is_by_name: bool = False


def list_expected_names(layout: Layout) -> list[str]:
    return [*(layout.columns or ()), *([layout.target] if layout.target else [])]


def match_layout(table: RawTable, layout: Layout) -> ColumnMatch:
    """Match by name where both the table and the model have names, and otherwise by position."""
    if table.names is None or layout.columns is None:
        return _match_positions(table, layout)
    if _is_training_table(table, layout):
        return ColumnMatch(layout.feature_positions, layout.target_position, is_by_name=True)
    found = {name: table.find(name) for name in layout.columns}
    missing = [name for name, position in found.items() if position is None]
    if missing:
        raise InputError(f"{table.source} lacks columns that the model needs; add {list_names(missing)}")
    target = table.find(layout.target) if layout.target else None
    return ColumnMatch(
        [position for position in found.values() if position is not None], target, is_by_name=True
    )


def settle_decimal(
    table: RawTable, match: ColumnMatch, layout: Layout, options: ReadingOptions
) -> ReadingOptions:
    if options.decimal is not None:
        return options
    columns = zip(match.features, layout.column_encodings, strict=True)
    numeric = [at for at, each in columns if isinstance(each, ColumnEncoding) and each.categories is None]
    # A model that learnt 4.808 € as under five euros must be asked in the same terms.
    expected = layout.options.decimal
    points_may_group = layout.reader_version > 1 and expected == ","
    return replace(options, decimal=find_decimal_mark(table, numeric, expected, points_may_group))


def encode_match(
    table: RawTable, match: ColumnMatch, layout: Layout, options: ReadingOptions, reader: Reader
) -> list[EncodedTable]:
    encoded, sizes = [], iter(layout.percent_sizes)
    for position, encoding in zip(match.features, layout.column_encodings, strict=True):
        kind = reader.number_column if encoding.categories is None else reader.class_column
        size = next(sizes, None) if encoding.unit == "%" else None
        encoded.append(encode_column(kind(table, position, options), encoding, size))
    return encoded


def check_spare_column(table: RawTable, match: ColumnMatch, layout: Layout, options: ReadingOptions) -> None:
    """Refuse a spare column that was taken for the target but does not hold the model's classes.

    The spare one may as well be row numbers in front, which would shift every feature.
    """
    if match.is_by_name or match.target is None or layout.labels is None:
        return
    known = {*map(fold, layout.labels), *map(as_number, layout.labels)} - {None}
    counts = Column(table, match.target, options).counts
    fitting = (cell for cell in counts if fold(cell) in known or as_number(cell) in known or is_missing(cell))
    if 2 * sum(map(counts.__getitem__, fitting)) < len(table.row_numbers):
        raise InputError(
            f"{table.source} has one column more than the model needs, and column {match.target + 1} "
            "does not hold its classes; remove the column that is not a feature"
        )


def check_header(table: RawTable, match: ColumnMatch, layout: Layout) -> None:
    """Refuse a supposed header that holds one of the model's categories.

    A few rows of nothing but words can pass for a header and its data, and the first would be lost.
    """
    if table.names is None or match.is_by_name:
        return
    for position, encoding in zip(match.features, layout.column_encodings, strict=True):
        if table.names[position] and fold(table.names[position]) in (encoding.categories or ()):
            raise InputError(
                f"{table.source} may begin with a header or data; say which with --header 1 or --header 0"
            )


def _is_training_table(table: RawTable, layout: Layout) -> bool:
    """Whether the table has just the training file's names, which may repeat among the columns left out."""
    names = dict(zip(layout.feature_positions, layout.columns or (), strict=True))
    names |= {each.position: each.name or "" for each in layout.left_out}
    if layout.target_position is not None:
        names[layout.target_position] = layout.target or ""
    return table.names == tuple(names[position] for position in sorted(names))


def _match_positions(table: RawTable, layout: Layout) -> ColumnMatch:
    positions = [at for at in range(len(table.columns)) if not table.is_index(at)]
    features = layout.feature_positions
    without_target = len(features) + len(layout.left_out)
    target = without_target if layout.target_position is None else layout.target_position
    if len(positions) == len(features):
        return ColumnMatch(positions, None)
    if len(positions) == without_target + 1:
        return ColumnMatch([positions[at] for at in features], positions[target])
    # Without names, one spare column could be either the target or the one that training left out.
    if len(positions) == without_target and (layout.columns is None or len(layout.left_out) > 1):
        return ColumnMatch([positions[at - (at > target)] for at in features], None)
    raise InputError(
        f"{table.source} has {count_of(len(positions), 'column')}; give the model's "
        f"{count_of(len(features), 'feature')}, or all columns of the training file"
        f"{', or a header' if layout.columns else ''}"
    )
