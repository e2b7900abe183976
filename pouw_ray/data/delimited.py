"""Text whose cells are separated by commas, semicolons or tabs."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from pouw_ray.data.table import Line, Table
from pouw_ray.errors import InputError
from pouw_ray.files import open_text

# Commas come last, because they also stand inside the numbers and names of the other two kinds of file.
_DELIMITERS = "\t;,"
_SAMPLE_LINES = 20


def read_delimited(content: bytes, path: Path) -> Table:
    text = open_text(content, path)
    sample = list(islice(text, _SAMPLE_LINES))
    lines = _split(chain(sample, text), _find_delimiter(sample), path)
    first = next(lines, None)
    if first is None:
        raise InputError(f"{path} is empty; give a file with data in it")
    return Table(path, first, lines)


def _find_delimiter(sample: list[str]) -> str:
    """The first delimiter that most lines hold, so that a stray one in a name or label does not count."""
    lines = [line.strip() for line in sample if line.strip()]
    return next((mark for mark in _DELIMITERS if 2 * sum(mark in line for line in lines) > len(lines)), ",")


def _split(text: Iterable[str], delimiter: str, path: Path) -> Iterator[Line]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Line(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: this is not CSV ({error}); check its quotes") from None
