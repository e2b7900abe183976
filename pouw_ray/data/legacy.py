"""Version 1 of the reader, for the results that it was used to train. Nothing here may change.

Such a result is audited against the very rows that it was trained on, even where they were misread: a row
of totals, or rows swallowed by a stray quote. Only what decides a value is kept. A file that this version
refuses is given to today's reader, which also words the refusals.
"""

import csv
import io
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.amounts import Amount, read_simple_amount
from pouw_ray.data.archives import ZIP_MAGIC, is_workbook, open_archive
from pouw_ray.data.column import Column
from pouw_ray.data.delimited import EXCEL_HINT
from pouw_ray.data.delimiters import find_commonest_mark, list_bare_lines
from pouw_ray.data.files import decode
from pouw_ray.data.formats import Reader, is_binary
from pouw_ray.data.header import SourceLine, find_header
from pouw_ray.data.layout import Layout
from pouw_ray.data.limits import check_size
from pouw_ray.data.numpy_files import ArrayFile
from pouw_ray.data.options import Mark, ReadingOptions
from pouw_ray.data.strings import Strings
from pouw_ray.data.table import RawTable
from pouw_ray.data.workbook import open_sheet, read_rows
from pouw_ray.errors import InputError

T = TypeVar("T")
_SAMPLE_LINES = 100


def read_as_trained(layout: Layout, read: Callable[[Reader], T]) -> T:
    """Call `read` with the version of the reader that the layout records."""
    if layout.reader_version > 1:
        return read(Reader())
    # A pipe can be read only once, so the two readers share what either has loaded.
    contents: dict[Path, bytes] = {}
    try:
        return read(_FirstReader(contents))
    except InputError:
        return read(_LaterFormats(contents))


class _FirstColumn(Column):
    def has_unit(self, amount: Amount, unit: str) -> bool:
        return amount.unit == unit

    def spell_code(self, cell: str) -> None:
        return None

    def _convert(self, cells: Strings) -> NDArray[np.float64] | None:
        return cells.convert(self._mark, [""]) if cells.match(r"\d").any() else None

    def _read_amount(self, cell: str, mark: Mark) -> Amount | None:
        return read_simple_amount(cell, mark)


class _LaterFormats(Reader):
    """Today's reader of files, which names categories and classes as version 1 did."""

    class_column = _FirstColumn

    def __init__(self, contents: dict[Path, bytes]) -> None:
        self._contents = contents

    def load(self, path: Path) -> bytes:
        if path not in self._contents:
            self._contents[path] = super().load(path)
        return self._contents[path]


class _FirstReader(_LaterFormats):
    number_column = _FirstColumn

    def parse(
        self, content: bytes, path: Path, options: ReadingOptions, names: Collection[str]
    ) -> ArrayFile | RawTable:
        if content.startswith(ZIP_MAGIC) and is_workbook(open_archive(content, path)):
            sheet = open_sheet(content, path, options.sheet)
            return _gather(read_rows(sheet.cells, path, options.decimal or "."), path, None, options, names)
        if is_binary(content) or options.sheet is not None:
            table = super().parse(content, path, options, names)
            return replace(table, declared_index=frozenset()) if isinstance(table, RawTable) else table
        text = io.StringIO(decode(content, path, options.encoding), newline="")
        sample = list(islice(text, _SAMPLE_LINES))
        hint = EXCEL_HINT.fullmatch(sample[0]) if sample else None
        if hint:
            sample[0] = "\n"
        table_start = max((options.header or 1) - 1, 0)
        delimiter = options.delimiter or (
            hint[1] if hint else _find_delimiter(sample[table_start:] or sample)
        )
        return _gather(_split(chain(sample, text), delimiter, path), path, delimiter, options, names)

    def take_frame(self, frame: Any, source: str) -> RawTable:
        return replace(super().take_frame(frame, source), declared_index=frozenset())


def _find_delimiter(sample: list[str]) -> str:
    lines = list_bare_lines("".join(sample))
    widths = {len(line.split()) for line in lines}
    return find_commonest_mark(lines) or (" " if len(widths) == 1 and widths != {1} else ",")


def _split(text: Iterable[str], delimiter: str, path: Path) -> Iterator[SourceLine]:
    lines = (f"{line.strip()}\n" for line in text) if delimiter == " " else text
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield SourceLine(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None


def _gather(
    lines: Iterator[SourceLine],
    path: Path,
    delimiter: str | None,
    options: ReadingOptions,
    names: Collection[str],
) -> RawTable:
    """A worksheet has no delimiter."""
    stream = dropwhile(lambda line: line.number < (options.header or 0), lines)
    sample = list(islice(stream, _SAMPLE_LINES))
    if not sample or (options.header and sample[0].number != options.header):
        raise InputError(f"{path} has no header there")
    index = find_header(sample, names, str(path)) if options.header is None else 0 if options.header else None
    header, body = (None, sample) if index is None else (sample[index], sample[index + 1 :])
    header = _with_index_name(header, body) if header and delimiter else header
    widest = max(line.width for line in sample)
    width = header.width if header else min(widest, len(sample[0].cells)) if delimiter else widest
    columns: list[list[str]] = [[] for _ in range(width)]
    numbers = []
    for line in chain(body, stream):
        if header is None or line.cells != header.cells:
            if len(line.cells) != width and (line.width > width or (delimiter and len(line.cells) < width)):
                raise InputError(f"{path}, line {line.number} has another width")
            numbers.append(line.number)
            check_size(str(path), len(numbers), width)
            for column, cell in zip(columns, chain(line.cells, [""] * width), strict=False):
                column.append(cell)
    spelled = tuple(cell.strip() for cell in header.cells[:width]) if header else None
    word = "line" if delimiter else "row"
    return RawTable(str(path), spelled, [column.copy for column in columns], numbers, word, delimiter)


def _with_index_name(header: SourceLine, body: list[SourceLine]) -> SourceLine:
    numbers = [line.cells[0] for line in body if len(line.cells) == len(header.cells) + 1]
    is_numbered = len(body) > 1 and numbers == [str(number) for number in range(1, len(body) + 1)]
    is_longer = any(line.width > len(header.cells) for line in body)
    return SourceLine(header.number, ["", *header.cells]) if is_numbered and is_longer else header
