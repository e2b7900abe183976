"""Excel workbooks in the xlsx format."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from pouw_ray.data.cells import fold, list_names, quoted, spell_number
from pouw_ray.data.header import SourceLine
from pouw_ray.data.limits import check_size
from pouw_ray.data.lines import LineStream
from pouw_ray.data.options import ReadingOptions
from pouw_ray.errors import InputError

_EXCEL_ROWS = 1 << 20


def read_workbook(content: bytes, path: Path, options: ReadingOptions) -> LineStream:
    """Read one worksheet's rows. A formula counts for the value that was saved with it."""
    import openpyxl

    with _refusing_damage(path):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    sheet = _choose_sheet(book.worksheets, path, options.sheet)
    source = f"{path}, sheet {quoted(sheet.title)}" if len(book.worksheets) > 1 else str(path)
    notes = (f"the table is that of the sheet {quoted(sheet.title)}",) if len(book.worksheets) > 1 else ()
    return LineStream(source, _read_rows(sheet, path, options.decimal or "."), is_worksheet=True, notes=notes)


def _choose_sheet(sheets: list[Any], path: Path, wanted: str | None) -> Any:
    if wanted is None:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        widths = [
            max((line.filled for line in islice(_read_rows(s, path, "."), 50)), default=0) for s in shown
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


def _read_rows(sheet: Any, path: Path, mark: str) -> Iterator[SourceLine]:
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
