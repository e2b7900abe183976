"""The first reading of a table, which decides what each column is."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from pouw_ray.data.cells import count_of, list_names, quoted
from pouw_ray.data.column import Column
from pouw_ray.data.column_types import MAX_NAMED_CATEGORIES, infer_encoding, list_categories
from pouw_ray.data.decimals import find_decimal_mark
from pouw_ray.data.encode import EncodedTable, encode_column
from pouw_ray.data.layout import LeftOut
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_FEWEST_ROWS_JUDGED = 10
# The years 1990 to 2040, as spreadsheets count days.
_SERIAL_DATES = 32_874, 51_501


class NoFeaturesError(InputError):
    """A table has no numbers or categories to learn from. It may still have text."""


@dataclass(frozen=True)
class NamedColumns:
    """The columns that the user named: as the target, to be ignored, or as categories."""

    target: str | None = None
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()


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
    reasons = {at: "row numbers" for at in range(len(table.columns)) if table.is_index(at)}
    reasons |= {table.choose(name, "--ignore"): "named by --ignore" for name in wishes.ignore}
    categorical = {table.choose(name, "--categorical") for name in wishes.categorical}
    categorical |= table.declared_categorical
    used = [at for at in range(len(table.columns)) if at not in reasons]
    target = _find_target(table, wishes.target, used) if holds_target else None
    mark = options.decimal or find_decimal_mark(table, (at for at in used if at not in categorical))
    survey = ColumnSurvey(replace(options, decimal=options.decimal or (mark if mark == "," else None)))
    survey.notes += [*table.notes, *(["commas in numbers mark decimals"] if mark == "," else [])]
    for position in range(len(table.columns)):
        if position == target:
            survey.target = Column(table, position, survey.options)
            _refuse_hidden_header(survey.target)
        elif position in reasons:
            _leave_out(survey, table, position, reasons[position])
        else:
            _survey_column(survey, Column(table, position, survey.options), position in categorical)
    _check_features(survey, table)
    survey.notes += _list_left_out(survey, table)
    if names := [table.name_column(at) for at, each in survey.features.items() if each.encoding.categories]:
        survey.notes.append(f"read as categories: {_name_columns(names)}")
    return survey


def _find_target(table: RawTable, name: str | None, used: list[int]) -> int:
    if len(table.columns) < 2 or not used:
        raise NoFeaturesError(
            f"{table.source} has no columns beside the target; check the file, or name the character between "
            "its cells with --delimiter"
        )
    return used[-1] if name is None else table.choose(name, "--target")


def _survey_column(survey: ColumnSurvey, column: Column, is_categorical: bool) -> None:
    table, position = column.table, column.position
    name = table.names[position] if table.names else ""
    encoding = (
        list_categories(column, MAX_NAMED_CATEGORIES) if is_categorical else infer_encoding(column, name)
    )
    if isinstance(encoding, str):
        _leave_out(survey, table, position, encoding)
        return
    survey.features[position] = encode_column(column, encoding)
    if remark := _remark_on(survey.features[position]):
        survey.notes.append(f"column {column.name} {remark}")


def _remark_on(column: EncodedTable) -> str | None:
    encoding, values = column.encoding, column.values
    if column.unlisted:
        return f"keeps its {encoding.width:,} commonest categories, and the others count as missing"
    if encoding.unit == "%":
        return "holds percentages, which are read as fractions"
    if encoding.unit:
        return f"holds numbers in {quoted(encoding.unit)}"
    if encoding.categories is not None or len(values) < _FEWEST_ROWS_JUDGED:
        return None
    if (np.diff(values) == 1).all():
        return "counts the rows; if it is an ID, leave it out with --ignore"
    if _SERIAL_DATES[0] <= values.min() and values.max() <= _SERIAL_DATES[1] and not (values % 1).any():
        return "may hold a spreadsheet's dates, and is read as numbers; --ignore leaves it out"
    return None


def _leave_out(survey: ColumnSurvey, table: RawTable, position: int, reason: str) -> None:
    survey.left_out.append(LeftOut(position, table.names[position] if table.names else None, reason))


def _list_left_out(survey: ColumnSurvey, table: RawTable) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for each in survey.left_out:
        by_reason.setdefault(each.reason, []).append(table.name_column(each.position))
    return [f"left out {_name_columns(names)}: {reason}" for reason, names in by_reason.items()]


def _name_columns(names: list[str]) -> str:
    return f"column{'s' if len(names) > 1 else ''} {list_names(names, str)}"


def _refuse_hidden_header(target: Column) -> None:
    """Refuse a first target that may really be the column's name, in a table taken to have no header.

    Above a column of classes, a name shows only by being a word that no other row has.
    """
    if not target.table.is_header_assumed_absent or target.plain_numbers is not None:
        return
    first = target.cells[0]
    if target.counts[first] == 1 and first in target.amounts and target.amounts[first] is None:
        advice = f"say which with --header {target.table.row_numbers[0]} or --header 0"
        raise target.refuse(first, f"may be a column's name or a class of one row; {advice}")


def _check_features(survey: ColumnSurvey, table: RawTable) -> None:
    if not survey.features:
        reasons = list_names(list(dict.fromkeys(each.reason for each in survey.left_out)))
        raise NoFeaturesError(
            f"{table.source} has no column to learn from, having left out "
            f"{count_of(len(survey.left_out), 'column')} ({reasons}); keep one with --categorical"
        )
    if table.names is None:
        return
    seen = {table.names[survey.target.position]} if survey.target else set()
    for position in survey.features:
        name = table.names[position]
        if not name or name in seen:
            problem = f"is the second called {quoted(name)}" if name else "has no name"
            raise InputError(
                f"{table.source}: column {position + 1} {problem}; give it a name of its own, or leave it "
                f"out with --ignore {position + 1}"
            )
        seen.add(name)
