"""What stands above a table's rows: titles and comments, the header, and a line of units."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

from pouw_ray.data.cells import as_number, fold, is_date, is_missing_number
from pouw_ray.data.header import (
    YEARS,
    SourceLine,
    cells_below,
    find_header,
    has_word_above_values,
    holds_values,
    is_value,
    is_word,
    lists_years,
)

COMMENT = re.compile(r"\s*(#(?![\w/]+[!?]?$)|%(\s|$)|//|\|)")
_MOST_TITLE_LINES = 60
_FEWEST_ASCENDING_NAMES = 3


@dataclass(frozen=True)
class Preamble:
    """How a table begins: its header if it has one, and its first rows."""

    header: SourceLine | None
    rows: list[SourceLine]
    notes: list[str]


def read_preamble(
    lines: list[SourceLine], number: int | None, expected: Collection[str], source: str, delimiter: str | None
) -> Preamble:
    """`lines` are the first that are not blank, and `number` is what --header says, if anything."""
    word = "line" if delimiter else "row"
    start = 0 if number else _count_titles(lines, delimiter)
    comment = _uncomment(lines[max(start - 1, 0)], lines[max(start, 1) :])
    index: int | None = 0 if number else None
    if number is None:
        index = _find_header(lines[start:], expected, f"{source}, {word}")
    if comment and number != 0 and (start > 0 if index is None else start == index == 0):
        start, index = max(start - 1, 0), 0
        lines = [*lines[:start], comment, *lines[start + 1 :]]
    if index is None:
        first = f"{word} {lines[start].number}"
        notes = [f"what is above {first} is a title"] if start else []
        notes += [f"{first} is data; if it names the columns, give --header"] if number is None else []
        return Preamble(None, lines[start:], notes)
    header, *rows = lines[start + index :]
    notes, has_title = [], start + index > 0
    if _is_second_header(header, rows):
        second = rows.pop(0)
        is_too_wide = header.width > max(line.width for line in (second, *rows))
        if number is None and (
            _count_names(second) > _count_names(header) or (is_too_wide and second.width >= rows[0].width)
        ):
            header, has_title = second, True
        else:
            notes.append(
                f"left out {word} {second.number}, as units or further names; if it names the columns, give "
                f"--header {second.number}"
            )
    if has_title:
        notes.append(f"{word} {header.number} is the header, and what is above it a title")
    elif number is None and any(
        is_value(cell.strip()) for cell in header.cells if cell.strip()[-1:].isdigit()
    ):
        notes.append(f"{word} {header.number} names the columns; if it is data, give --header 0")
    if delimiter and _lacks_name_of_rows(header, rows):
        header = SourceLine(header.number, ["", *header.cells])
        notes.append("the header is one name short, so the first column names the rows, as R writes it")
    return Preamble(header, rows, notes)


def _count_titles(lines: list[SourceLine], delimiter: str | None) -> int:
    """How many lines are comments, or a lone text where the others have several cells."""
    usual = sorted(line.width for line in lines)[len(lines) // 2]
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        first, below = line.cells[0].strip(), lines[index + 1 :]
        is_short = delimiter is not None and len(line.cells) < usual
        is_lone = line.filled == 1 and is_word(first) and (is_short or (usual > 2 and holds_values(below, 0)))
        # Where the rows begin with such a mark too, as colours and tags do, it opens no comment.
        is_comment = COMMENT.match(first) and not COMMENT.match(lines[-1].cells[0])
        is_name = first in ("#", "%") and len(line.cells) == usual and delimiter != " "
        # Spaces cut a title into words.
        is_sentence = delimiter == " " and line.width > usual and is_word(first)
        if not below or is_name or not (is_lone or is_comment or is_sentence):
            return index
    return 0


def _uncomment(line: SourceLine, below: list[SourceLine]) -> SourceLine | None:
    """A comment that has a name for each column, as numpy.savetxt writes its header."""
    first = line.cells[0].strip()
    if not below or not COMMENT.match(first):
        return None
    usual = Counter(len(each.cells) for each in below).most_common(1)[0][0]
    if first in ("#", "%", "//"):
        return SourceLine(line.number, line.cells[1:]) if len(line.cells) == usual + 1 else None
    if len(line.cells) != usual or any(as_number(cell.strip()) is not None for cell in line.cells):
        return None
    return SourceLine(line.number, [re.sub("^# (?!of )", "", first), *line.cells[1:]])


def _find_header(lines: list[SourceLine], expected: Collection[str], place: str) -> int | None:
    is_expected = not set(map(fold, expected)).isdisjoint(map(fold, lines[0].cells))
    if not is_expected and _has_only_categories(lines[0], lines[1:]):
        return None
    usual = sorted(line.width for line in lines)[len(lines) // 2]
    index = next(at for at, line in enumerate(lines) if line.width >= usual)
    if _has_values_for_names(lines[index], lines[index + 1 :]):
        return index
    return find_header(lines, expected, place)


def _has_only_categories(line: SourceLine, below: Sequence[SourceLine]) -> bool:
    """Whether a line's words come again in their columns, as no name does."""
    others = [each for each in below if each.cells != line.cells]
    columns = {at: cells_below(others, at) for at, cell in enumerate(line.cells) if is_word(cell.strip())}
    lone = [column for at, column in columns.items() if line.cells[at].strip() not in column]
    if not below or line.width < below[0].width or len(lone) == len(columns):
        return False
    if not any(as_number(cell.strip()) is not None for cell in line.cells):
        return len(columns) > 1 and not lone
    # Beside a number, a rare word is doubtful only above plain numbers, and not above 2way and 4way.
    return all(as_number(cell) is None for column in lone for cell in column)


def _has_values_for_names(line: SourceLine, below: Sequence[SourceLine]) -> bool:
    """Whether a line names columns by dates, years or a count, and what is below those is of another kind."""
    cells = [cell.strip() for cell in line.cells]
    columns = {
        at: [each for each in cells_below(below, at) if not is_missing_number(each)]
        for at, cell in enumerate(cells)
        if as_number(cell) is not None or is_date(cell)
    }
    columns = {at: column for at, column in columns.items() if column}
    if not columns or any(is_word(cell) and cell in cells_below(below, at) for at, cell in enumerate(cells)):
        return False
    if all(is_date(cells[at]) for at in columns):
        return all(is_value(cell) and not is_date(cell) for column in columns.values() for cell in column)
    if lists_years(line):
        years = sum(as_number(cell) in YEARS for column in columns.values() for cell in column)
        return 4 * years < sum(map(len, columns.values()))
    # pandas numbers the columns that have no name.
    counted, unlike = [cells[at] for at in columns], sum(_is_unlike(cells[at], columns[at]) for at in columns)
    if len(counted) > 1 and counted == list(map(str, range(len(counted)))):
        return unlike >= (1 if line.filled > 2 else 2)
    if unlike > 2 and counted == list(map(str, range(1, len(counted) + 1))):
        return True
    numbers = [as_number(cells[at]) or 0 for at in columns]
    ascends = len(numbers) >= _FEWEST_ASCENDING_NAMES and all(a < b for a, b in pairwise(numbers))
    return ascends and has_word_above_values(line, below)


def _is_unlike(digit: str, column: list[str]) -> bool:
    """Whether a digit is out of place: the column has no whole numbers, or few values and never this."""
    is_few = 5 * len(set(column)) <= len(column)
    return len(column) > 2 and digit not in column and (is_few or not any(map(str.isdecimal, column)))


def _is_second_header(header: SourceLine, rows: list[SourceLine]) -> bool:
    if len(rows) < 2 or rows[0].cells == header.cells:
        return False
    cells = [cell.strip() for cell in rows[0].cells]
    if any(map(is_value, cells)) or not has_word_above_values(rows[0], rows[1:]):
        return False
    return not any(is_word(cell) and cell in cells_below(rows[1:], at) for at, cell in enumerate(cells))


def _count_names(line: SourceLine) -> int:
    return len({cell.strip() for cell in line.cells} - {""})


def _lacks_name_of_rows(header: SourceLine, rows: list[SourceLine]) -> bool:
    """R gives each row a name or a number of its own, and gives that column no name."""
    names = [line.cells[0].strip() for line in rows if len(line.cells) == len(header.cells) + 1]
    if 2 * len(names) <= len(rows) or len(set(names)) < len(names):
        return False
    # Where R takes a row twice, it calls the second 7.1.
    quantities = [name for name in names if as_number(name) is not None and not name.isdecimal()]
    are_names = all(name.partition(".")[0] in names for name in quantities)
    return are_names and any(line.width > len(header.cells) for line in rows)
