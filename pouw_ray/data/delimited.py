"""Text whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from pouw_ray.data.files import open_text
from pouw_ray.data.header import SourceLine
from pouw_ray.data.limits import MAX_LINE_CHARACTERS, check_size
from pouw_ray.data.lines import LineStream
from pouw_ray.data.options import ReadingOptions
from pouw_ray.errors import InputError

# The earlier one wins a tie: commas also stand inside the numbers and names of the other kinds of file.
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 100
_EXCEL_HINT = re.compile(r'"?sep=([^"\r\n])"?\s*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')


def read_delimited(content: bytes, path: Path, options: ReadingOptions) -> LineStream:
    check_size(str(path), max(content.count(b"\n"), content.count(b"\r")) - 1, 0)
    text = _read_lines(open_text(content, path, options.encoding, "--encoding"), path)
    sample = list(islice(text, _SAMPLE_LINES))
    hint = _EXCEL_HINT.fullmatch(sample[0]) if sample else None
    if hint:
        sample[0] = "\n"
    table_start = max((options.header or 1) - 1, 0)
    delimiter = options.delimiter or (hint[1] if hint else _find_delimiter(sample[table_start:] or sample))
    lines: Iterable[str] = chain(sample, text)
    if delimiter == " ":
        lines = (f"{line.strip()}\n" for line in lines)
    return LineStream(str(path), _split(lines, delimiter, path), has_semicolons=delimiter == ";")


def read_unquoted(content: bytes, path: Path, options: ReadingOptions) -> LineStream | None:
    """Read tab-separated text in which a quotation mark is a character, if its lines are equally wide."""
    text = _read_lines(open_text(content, path, options.encoding, "--encoding"), path)
    lines = [
        SourceLine(at, line.rstrip("\r\n").split("\t")) for at, line in enumerate(text, 1) if line.strip()
    ]
    widths = {len(line.cells) for line in lines}
    if options.delimiter not in (None, "\t") or len(widths) != 1 or widths == {1}:
        return None
    return LineStream(str(path), iter(lines), notes=("quotation marks are read as part of the text",))


def _read_lines(text: io.TextIOWrapper, path: Path) -> Iterator[str]:
    while line := text.readline(MAX_LINE_CHARACTERS):
        if len(line) == MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path} has a line longer than the limit of {MAX_LINE_CHARACTERS:,} characters; "
                "give a table with one row on each line"
            )
        yield line


def _find_delimiter(sample: list[str]) -> str:
    """The delimiter that cuts the most lines into the same number of cells."""
    lines = [line for line in re.split(r"[\r\n]+", _QUOTED.sub("_", "".join(sample))) if line.strip()]

    def count_agreeing(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        return max(counts.values()) if 2 * counts.total() > len(lines) else 0

    best = max(_DELIMITERS, key=count_agreeing)
    if count_agreeing(best):
        return best
    widths = {len(line.split()) for line in lines}
    return " " if len(widths) == 1 and widths != {1} else ","


def _split(text: Iterable[str], delimiter: str, path: Path) -> Iterator[SourceLine]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield SourceLine(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: this is not CSV ({error}); check its quotes") from None
