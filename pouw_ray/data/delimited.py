"""Text whose cells are separated by commas, semicolons, tabs, bars or spaces. Arrow parses the bulk of it."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pouw_ray.data.delimiters import find_delimiter
from pouw_ray.data.header import SourceLine
from pouw_ray.data.limits import MAX_LINE_BYTES, check_size
from pouw_ray.data.lines import Body, Lines
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.quotes import is_tidy, mend_quotes, split_lines
from pouw_ray.data.strings import Strings
from pouw_ray.data.wrappings import unwrap_cells, unwrap_lines
from pouw_ray.errors import InputError

EXCEL_HINT = re.compile(r'"?sep=([^"\r\n])"?\s*', re.IGNORECASE)
_SAMPLE_LINES = 100
_BLOCK_BYTES = 1 << 20
# Each block gives a piece of every column, so a wide table needs larger ones.
_BLOCK_BYTES_PER_COLUMN = 1 << 13
# Arrow takes only a delimiter of one byte.
_UNIT_SEPARATOR = "\x1f"
_WORD_OR_SPACE = re.compile(rb'(?<!\S)("(?:[^"\\\n]|\\.|"")*")|[ \t]+')


def read_delimited(text: bytes, path: Path, options: ReadingOptions) -> Lines:
    """`text` is UTF-8 with plain line ends."""
    hint = EXCEL_HINT.fullmatch(text[: _skip_lines(text, 1)].decode())
    # What is above the table is no CSV, and its quotes must not reach into it.
    skipped = min(max((options.header or 1) - 1, bool(hint)), len(text))
    if skipped:
        text = b"\n" * skipped + text[_skip_lines(text, skipped) :]
    sample = text[: _skip_lines(text, skipped + _SAMPLE_LINES)]
    if max(map(len, sample.split(b"\n"))) > MAX_LINE_BYTES:
        raise _refuse_long_line(str(path))
    text, line_notes = (text, ()) if options.delimiter else unwrap_lines(text, sample)
    sample = text[: _skip_lines(text, skipped + _SAMPLE_LINES)]
    delimiter = options.delimiter or (hint[1] if hint else find_delimiter(sample.decode()))
    if delimiter == " ":
        text = _squeeze_spaces(text)
    elif not delimiter.isascii():
        text, delimiter = text.replace(delimiter.encode(), _UNIT_SEPARATOR.encode()), _UNIT_SEPARATOR
    text, cell_notes = unwrap_cells(text, sample, delimiter)
    is_simple = is_tidy(text, delimiter)
    text, notes = (text, ()) if is_simple else mend_quotes(text, delimiter)
    return Lines(
        str(path),
        split_lines(text, delimiter),
        partial(_parse_body, text, delimiter, not is_simple, str(path)),
        delimiter,
        may_hold_commas=(b'"' if delimiter == "," else b",") in text,
        notes=(*line_notes, *cell_notes, *notes),
    )


def _parse_body(
    text: bytes, delimiter: str, may_span_lines: bool, source: str, first_line: int, width: int
) -> Body:
    """The lines from `first_line` on, of text whose quotes are mended."""
    import pyarrow

    rest = memoryview(text)[_skip_lines(text, first_line - 1) :]
    line_count = _count_lines(rest)
    check_size(source, line_count, 0)
    # Arrow's threads may outlive the call, and must then hold nothing of Python's.
    buffer = pyarrow.allocate_buffer(len(rest))
    memoryview(buffer).cast("B")[:] = rest
    uneven: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        uneven[row.number - 1] = row.text
        return "skip"

    try:
        columns = _parse(buffer, delimiter, width, may_span_lines)
    except pyarrow.ArrowInvalid:
        try:
            columns = _parse(buffer, delimiter, width, may_span_lines, set_aside)
        except pyarrow.ArrowInvalid:
            raise _refuse_long_line(source) from None
    heights = np.ones(len(columns[0]) + len(uneven), np.int64)
    is_even = np.ones(len(heights), np.bool_)
    is_even[list(uneven)] = False
    if line_count > len(heights):
        heights[is_even] += sum(column.count_line_ends() for column in columns)
        heights[~is_even] += np.array([line.count("\n") for line in uneven.values()], np.int64)
    numbers = first_line + np.cumsum(heights) - heights
    others = [
        SourceLine(int(numbers[row]), line.cells)
        for row, written in uneven.items()
        for line in split_lines(written.encode(), delimiter)
    ]
    return Body(columns, numbers[is_even], others)


def _parse(
    buffer: Any,
    delimiter: str,
    width: int,
    may_span_lines: bool,
    set_aside: Callable[[Any], str] | None = None,
) -> list[Strings]:
    """Only a parser without threads can say where the lines that it sets aside stood."""
    import pyarrow
    from pyarrow import csv

    names = list(map(str, range(width)))
    block_bytes = min(max(_BLOCK_BYTES, width * _BLOCK_BYTES_PER_COLUMN), MAX_LINE_BYTES)
    table = csv.read_csv(
        pyarrow.BufferReader(buffer),
        csv.ReadOptions(
            use_threads=not set_aside,
            block_size=MAX_LINE_BYTES if set_aside else block_bytes,
            column_names=names,
        ),
        csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=may_span_lines,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pyarrow.string())),
    )
    return [Strings(column) for column in table.columns]


def _count_lines(text: memoryview) -> int:
    codes = np.frombuffer(text, np.uint8)[:-1]
    blocks = (codes[start : start + _BLOCK_BYTES] for start in range(0, len(codes), _BLOCK_BYTES))
    return 1 + sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks)


def _skip_lines(text: bytes, count: int) -> int:
    """Where the text goes on after this many lines."""
    position = 0
    for _ in range(count):
        position = text.find(b"\n", position) + 1
        if not position:
            return len(text)
    return position


def _squeeze_spaces(text: bytes) -> bytes:
    """Leave one space between cells, and none at the ends of a line."""
    if b'"' in text and (b"\t" in text or b"  " in text):
        text = _WORD_OR_SPACE.sub(lambda found: found[1] or b" ", text)
    else:
        text = text.replace(b"\t", b" ")
        while b"  " in text:
            text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _refuse_long_line(source: str) -> InputError:
    return InputError(
        f"{source} has a line longer than the limit of {MAX_LINE_BYTES:,} bytes; "
        "give a table with one row on each line"
    )
