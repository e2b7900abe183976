"""The first reading of a table, which decides what each column is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from pouw_ray.data.cells import count_of, list_names, quoted
from pouw_ray.data.column import Column
from pouw_ray.data.column_types import (
    DATES,
    FREE_TEXT,
    IDENTIFIERS,
    MAX_NAMED_CATEGORIES,
    ONE_VALUE,
    TOO_CLOSE,
    holds_dates,
    infer_encoding,
    is_id_name,
    list_categories,
    may_hold_codes,
)
from pouw_ray.data.dates import (
    SERIAL_DATES,
    choose_parts,
    has_time_name,
    read_moments,
    read_numeric_moments,
    split_moments,
)
from pouw_ray.data.decimals import find_decimal_mark, note_decimal_mark
from pouw_ray.data.encode import EncodedTable, encode_column
from pouw_ray.data.layout import LeftOut
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_FEWEST_ROWS_JUDGED, _ROWS_JUDGED = 10, 1_000
_INDEX = "the frame's index"
_ADVICE = {
    DATES: "; --dates makes features of them",
    FREE_TEXT: "; to learn from text, name a pretrained model with --model",
    TOO_CLOSE: "; subtract their common part first",
}
_ORDERS = {"dmy": "day", "mdy": "month", "ymd": "year"}


class NoFeaturesError(InputError):
    """A table has no numbers or categories to learn from. It may still have text."""


@dataclass(frozen=True)
class NamedColumns:
    """The columns that the user named: as the target, to be ignored, or as categories."""

    target: str | None = None
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    # Whether all columns of dates are wanted.
    dates: bool = False


@dataclass
class ColumnSurvey:
    """What the first reading found a table's columns to be: the target, features, or left out."""

    # The user's options, with the decimal mark settled.
    options: ReadingOptions
    target: Column | None = None
    # By the column's position.
    features: dict[int, EncodedTable] = field(default_factory=dict)
    left_out: list[LeftOut] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def survey_table(
    table: RawTable, wishes: NamedColumns, options: ReadingOptions, holds_target: bool
) -> ColumnSurvey:
    categorical = {table.choose(name, "--categorical") for name in wishes.categorical}
    reasons = {at: "row numbers" for at in range(len(table.columns)) if table.is_index(at)}
    reasons |= dict.fromkeys(table.declared_index, _INDEX)
    ignored = {table.choose(name, "--ignore"): "named by --ignore" for name in wishes.ignore}
    # An index is never the target unless it is named, but it may be wanted as a feature.
    wanted = {at for at in table.declared_index if at in categorical} | _find_dates(
        table, reasons, wishes, options
    )
    reasons |= ignored
    categorical |= table.declared_categorical
    used = [at for at in range(len(table.columns)) if at not in reasons]
    target = _find_target(table, wishes.target, used, options) if holds_target else None
    mark = options.decimal or find_decimal_mark(table, (at for at in used if at not in categorical))
    survey = ColumnSurvey(replace(options, decimal=mark, code_page=table.code_page))
    survey.notes += [*table.notes, *table.omissions, *note_decimal_mark(mark, options.decimal is not None)]
    for position in range(len(table.columns)):
        if position == target:
            survey.target = Column(table, position, survey.options)
            _refuse_hidden_header(survey.target)
        elif position in reasons and (position in ignored or position not in wanted):
            _leave_out(survey, table, position, reasons[position])
        else:
            _survey_column(
                survey, Column(table, position, survey.options), position in categorical, wishes.dates
            )
    _check_features(survey, table)
    survey.notes += _list_left_out(survey, table)
    if names := [table.name_column(at) for at, each in survey.features.items() if each.encoding.categories]:
        survey.notes.append(f"read as categories: {_name_columns(names)}")
    return survey


def _find_target(table: RawTable, name: str | None, used: list[int], options: ReadingOptions) -> int:
    if len(table.columns) < 2 or not used:
        raise NoFeaturesError(
            f"{table.source} has no columns beside the target; check the file, or name the character between "
            "its cells with --delimiter"
        )
    if name is not None:
        return table.choose(name, "--target")
    if table.target_position in used:
        return table.target_position
    last = table.names[used[-1]] if table.names and len(used) > 2 else ""
    is_id = is_id_name(last) and infer_encoding(Column(table, used[-1], options), last) == IDENTIFIERS
    return used[-2] if is_id else used[-1]


def _find_dates(
    table: RawTable, positions: Iterable[int], wishes: NamedColumns, options: ReadingOptions
) -> set[int]:
    columns = (Column(table, at, options) for at in positions if wishes.dates)
    return {column.position for column in columns if holds_dates(column)}


def _survey_column(survey: ColumnSurvey, column: Column, is_categorical: bool, wants_dates: bool) -> None:
    table, position = column.table, column.position
    name = table.names[position] if table.names else ""
    encoding = (
        list_categories(column, MAX_NAMED_CATEGORIES)
        if is_categorical
        else infer_encoding(column, name, wants_dates)
    )
    if encoding == DATES and wants_dates:
        _survey_dates(survey, column)
    elif isinstance(encoding, str):
        _leave_out(survey, table, position, encoding)
    else:
        survey.features[position] = encode_column(column, encoding)
        if remark := _remark_on(survey.features[position], column):
            survey.notes.append(f"column {column.name} {remark}")


def _survey_dates(survey: ColumnSurvey, column: Column) -> None:
    moments = read_moments(column)
    if (encoding := choose_parts(moments)) is None:
        _leave_out(survey, column.table, column.position, ONE_VALUE)
        return
    survey.features[column.position] = EncodedTable(encoding, split_moments(moments, encoding))
    order = f", with the {_ORDERS[encoding.order]} first (see --date-order)" if encoding.order else ""
    survey.notes.append(
        f"column {column.name} holds dates or times{order}, and gives: {', '.join(encoding.parts)}"
    )


def _remark_on(encoded: EncodedTable, column: Column) -> str | None:
    encoding, values = encoded.encoding, encoded.values
    if encoded.unlisted:
        return f"keeps its {encoding.width:,} commonest categories, and the others count as missing"
    if encoding.unit == "%":
        return "holds percentages, which are read as fractions"
    if encoding.unit:
        return f"holds numbers in {quoted(encoding.unit)}"
    if encoding.categories is not None or len(values) < _FEWEST_ROWS_JUDGED:
        return None
    if (np.diff(values) == 1).all():
        return "counts the rows; if it is an ID, leave it out with --ignore"
    if has_time_name(column) and read_numeric_moments(column.estimate_numbers()):
        return "may hold dates or times, and is read as numbers; --dates reads it as dates"
    if (values[:_ROWS_JUDGED] % 1 > 0).any():
        return None
    if may_hold_codes(column):
        return "may hold codes, and is read as numbers; --categorical reads it as categories"
    if SERIAL_DATES[0] <= values.min() and values.max() <= SERIAL_DATES[1]:
        return "may hold a spreadsheet's dates, and is read as numbers; --ignore leaves it out"
    return None


def _leave_out(survey: ColumnSurvey, table: RawTable, position: int, reason: str) -> None:
    survey.left_out.append(LeftOut(position, table.names[position] if table.names else None, reason))


def _list_left_out(survey: ColumnSurvey, table: RawTable) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for each in survey.left_out:
        by_reason.setdefault(each.reason, []).append(table.name_column(each.position))
    return [
        f"left out {_name_columns(names)}: {reason}{_ADVICE.get(reason, '')}"
        for reason, names in by_reason.items()
    ]


def _name_columns(names: list[str]) -> str:
    return f"column{'s' if len(names) > 1 else ''} {list_names(names, str)}"


def _refuse_hidden_header(target: Column) -> None:
    """Refuse a first target that may really be the column's name, in a table taken to have no header.

    Above a column of classes, a name shows only by being a word that no other row has.
    """
    if not target.table.is_header_assumed_absent or target.numbers is not None:
        return
    first = target.get_cell(0)
    if target.counts[first] == 1 and first in target.amounts and target.amounts[first] is None:
        advice = f"say which with --header {target.table.row_numbers[0]} or --header 0"
        raise target.refuse(first, f"may be a column's name or a class of one row; {advice}")


def _check_features(survey: ColumnSurvey, table: RawTable) -> None:
    if not survey.features:
        reasons = list_names(list(dict.fromkeys(each.reason for each in survey.left_out)))
        has_dates = any(each.reason == DATES for each in survey.left_out)
        raise NoFeaturesError(
            f"{table.source} has no column to learn from, having left out "
            f"{count_of(len(survey.left_out), 'column')} ({reasons}); keep one with "
            f"--categorical{' or --dates' * has_dates}"
        )
    if table.names is None:
        return
    seen = {table.names[survey.target.position]} if survey.target else set()
    for position in survey.features:
        name = table.names[position]
        # An index needs no name, since it is always the first column.
        if (not name and position) or name in seen:
            problem = f"is the second called {quoted(name)}" if name else "has no name"
            raise InputError(
                f"{table.source}: column {position + 1} {problem}; give it a name of its own, or leave it "
                f"out with --ignore {position + 1}"
            )
        seen.add(name)
