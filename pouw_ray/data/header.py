"""Tell whether one of a table's first lines names the columns.

Every version of the reader shares these rules, so a new one goes into `preamble.py`.
"""

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

from pouw_ray.data.amounts import read_simple_amount
from pouw_ray.data.cells import as_number, fold, is_date, is_missing_number
from pouw_ray.errors import InputError

_MOST_TITLE_LINES = 40
_LINES_COMPARED = 50
_FEWEST_COUNTED_COLUMNS = 4
YEARS = range(1900, 2101)


class SourceLine(NamedTuple):
    """One line of a text file or row of a worksheet: its number there, from 1, and its cells."""

    number: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells up to the last one that holds something."""
        return next((at for at in range(len(self.cells), 0, -1) if self.cells[at - 1].strip()), 0)

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


def find_header(lines: Sequence[SourceLine], expected_names: Collection[str], place: str) -> int | None:
    """The index of the header among a table's first lines that are not blank. What precedes it is a title."""
    expected = set(map(fold, expected_names))
    usual_width = sorted(line.width for line in lines)[len(lines) // 2]
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        below = lines[index + 1 :][:_LINES_COMPARED]
        is_sparse = line.width < usual_width or 2 * line.filled <= usual_width
        if not is_sparse and _names_columns(line, below, expected):
            if (
                not below
                or below[0].filled <= line.filled
                or not _names_columns(below[0], below[1:], expected)
            ):
                return index
        elif line.filled >= usual_width:
            _refuse_doubtful_line(line, below, place)
            break
    # A header that is too short is still one, and the lines below it are then refused as too long.
    return 0 if _names_columns(lines[0], lines[1:][:_LINES_COMPARED], expected) else None


def _names_columns(line: SourceLine, below: Sequence[SourceLine], expected: set[str]) -> bool:
    cells = [cell.strip() for cell in line.cells]
    numbers = [cell for cell in cells if as_number(cell) is not None]
    found = expected.intersection(map(fold, cells))
    # A lone number is a column's position rather than its name.
    if 2 * len(found) > len(expected) and (len(found) > 1 or any(as_number(name) is None for name in found)):
        return True
    # pandas numbers the columns that have no name.
    if len(numbers) >= _FEWEST_COUNTED_COLUMNS and numbers == [str(n) for n in range(len(numbers))]:
        return True
    if numbers or not any(map(is_word, cells)):
        return False
    if has_word_above_values(line, below):
        return True
    if any(map(is_value, cells)):
        return False
    repeats = sum(cell in cells_below(below, at) for at, cell in enumerate(cells) if cell)
    return repeats == 0 and not any(holds_values(below, at) for at in range(len(cells)))


def lists_years(line: SourceLine) -> bool:
    numbers = [number for cell in line.cells if (number := as_number(cell.strip())) is not None]
    return len(numbers) > 1 and all(a in YEARS and 0 < b - a <= 10 for a, b in pairwise(numbers))


def _refuse_doubtful_line(line: SourceLine, below: Sequence[SourceLine], place: str) -> None:
    if lists_years(line) or has_word_above_values(line, below):
        raise InputError(
            f"{place} {line.number} may be a header or data; say which with --header {line.number} or "
            "--header 0"
        )


def has_word_above_values(line: SourceLine, below: Sequence[SourceLine]) -> bool:
    return any(is_word(cell.strip()) and holds_values(below, at) for at, cell in enumerate(line.cells))


def holds_values(lines: Sequence[SourceLine], position: int) -> bool:
    cells = [cell for cell in cells_below(lines, position) if not is_missing_number(cell)]
    return 2 * sum(map(is_value, cells)) > len(cells)


def cells_below(lines: Sequence[SourceLine], position: int) -> list[str]:
    return [line.cells[position].strip() for line in lines if position < len(line.cells)]


def is_value(cell: str) -> bool:
    return bool(read_simple_amount(cell, ".") or read_simple_amount(cell, ",")) or is_date(cell)


def is_word(cell: str) -> bool:
    return not is_value(cell) and not is_missing_number(cell)
