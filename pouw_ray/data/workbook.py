"""Excel workbooks in the xlsx format."""

import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pouw_ray.data.cells import fold, list_names, quoted, spell_number
from pouw_ray.data.header import SourceLine, is_value
from pouw_ray.data.limits import check_size
from pouw_ray.data.lines import gather_table, hold_lines
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_EXCEL_ROWS = 1 << 20
_ROWS_JUDGED = 20
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell +ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


class Sheet(NamedTuple):
    """The worksheet that holds the table."""

    cells: Any
    source: str
    notes: tuple[str, ...]


def read_workbook(content: bytes, path: Path, options: ReadingOptions, names: Collection[str]) -> RawTable:
    """Read one worksheet's rows. A formula counts for the value that was saved with it."""
    sheet = open_sheet(content, path, options.sheet)
    rows = list(read_rows(sheet.cells, path, options.decimal or "."))
    is_filled = _fill_merged(rows, _list_merged(sheet.cells, path), path)
    notes = (*sheet.notes, *["a merged cell counts for each row that it spans"] * is_filled)
    table = gather_table(hold_lines(sheet.source, rows, notes), options, names)
    return replace(table, declared_percent=_find_percentages(sheet.cells, int(table.row_numbers[0]), path))


def open_sheet(content: bytes, path: Path, wanted: str | None) -> Sheet:
    import openpyxl

    with _refusing_damage(path):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    sheet = _choose_sheet(book.worksheets, path, wanted)
    if len(book.worksheets) == 1:
        return Sheet(sheet, str(path), ())
    title = quoted(sheet.title)
    return Sheet(sheet, f"{path}, sheet {title}", (f"the table is that of the sheet {title}",))


def _choose_sheet(sheets: list[Any], path: Path, wanted: str | None) -> Any:
    if wanted is None:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        widths = [
            max((line.filled for line in islice(read_rows(s, path, "."), 50)), default=0) for s in shown
        ]
        # Beside a table, a sheet of one column is a page of notes.
        least = 2 if max(widths, default=0) > 1 else 1
        filled = [sheet for sheet, width in zip(shown, widths, strict=True) if width >= least]
        if len(filled) > 1:
            names = list_names([sheet.title for sheet in filled])
            raise InputError(f"{path} has data in the sheets {names}; choose one with --sheet")
        if not filled:
            raise InputError(f"{path} is empty; give a file with data in it")
        return filled[0]
    numbered = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    chosen = (numbered | {fold(sheet.title): sheet for sheet in sheets}).get(fold(wanted))
    if chosen is None:
        names = list_names([sheet.title for sheet in sheets])
        raise InputError(f"{path} has no sheet {quoted(wanted)}; give --sheet one of {names}")
    return chosen


def read_rows(sheet: Any, path: Path, mark: str) -> Iterator[SourceLine]:
    # Some programs declare a smaller range than they fill.
    sheet.reset_dimensions()
    rows = enumerate(islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS), 1)
    while True:
        with _refusing_damage(path):
            chunk = list(islice(rows, 64))
        if not chunk:
            return
        check_size(str(path), chunk[-1][0], max(len(values) for _, values in chunk))
        lines = (SourceLine(number, [_spell(value, mark) for value in values]) for number, values in chunk)
        yield from (line for line in lines if line.width)


def _list_merged(sheet: Any, path: Path) -> list[tuple[int, ...]]:
    """The left, top, right and bottom of each range. openpyxl lists them only if it loads every cell."""
    from openpyxl.utils import range_boundaries

    with _refusing_damage(path), sheet._get_source() as xml:
        return [
            tuple(each or 0 for each in range_boundaries(name.decode()))
            for name in _MERGED.findall(xml.read())
        ]


def _fill_merged(rows: list[SourceLine], ranges: list[tuple[int, ...]], path: Path) -> bool:
    """Give a range's value to all of its cells, and say whether there were any."""
    numbers, is_filled = [line.number for line in rows], False
    for left, top, last, bottom in ranges:
        spanned = rows[bisect_left(numbers, top) : bisect_right(numbers, bottom)]
        if not spanned or spanned[0].number != top or len(spanned[0].cells) < left:
            continue
        value = spanned[0].cells[left - 1]
        # A title or the name of a group of columns must stay one cell, or it would pass for the header.
        is_data = any(is_value(cell) for at, cell in enumerate(spanned[0].cells) if at != left - 1)
        right = last if is_data else left
        check_size(str(path), len(spanned), right)
        for line in spanned:
            line.cells.extend([""] * (right - len(line.cells)))
            line.cells[left - 1 : right] = [value] * (right + 1 - left)
        is_filled |= len(spanned) > 1 or right > left
    return is_filled


def _find_percentages(sheet: Any, first_row: int, path: Path) -> frozenset[int]:
    """The columns whose first numbers are shown as percentages. The cells hold fractions."""
    with _refusing_damage(path):
        rows = sheet.iter_rows(min_row=first_row, max_row=first_row + _ROWS_JUDGED)
        cells = (
            (at, cell) for row in rows for at, cell in enumerate(row) if isinstance(cell.value, int | float)
        )
        return frozenset(at for at, cell in cells if "%" in re.sub(r'".*?"|\\.', "", cell.number_format))


def _spell(value: object, mark: str) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value).replace("\0", "")
    text = spell_number(value)
    # A fourth decimal shows that the mark does not group thousands.
    return (f"{text}0" if text[-4:-3] == "." and "e" not in text else text).replace(".", mark)


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    """Silence openpyxl's warnings about styles, and turn whatever its parsers raise into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise InputError(f"{path} is a damaged workbook ({quoted(str(error))}); save it again") from None
