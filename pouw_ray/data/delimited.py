"""Text whose cells are separated by commas, semicolons or tabs."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from pouw_ray.data.table import Line, Table
from pouw_ray.errors import InputError
from pouw_ray.files import open_text

# Commas come last, because they also stand inside the numbers and names of the other two kinds of file.
_DELIMITERS = "\t;,"
_SAMPLE_LINES = 1000
_DOTTED_NUMBER = re.compile(r"(?<!\d)\d*\.\d+")
_GROUPED_NUMBER = re.compile(r"[1-9]\d{0,2}\.\d{3}")


def read_delimited(content: bytes, path: Path) -> Table:
    text = open_text(content, path)
    sample = list(islice(text, _SAMPLE_LINES))
    delimiter = _find_delimiter(sample)
    if delimiter == ";":
        _refuse_grouping_dots(sample, path)
    lines = _split(chain(sample, text), delimiter, path)
    first = next(lines, None)
    if first is None:
        raise InputError(f"{path} is empty; give a file with data in it")
    return Table(path, first, lines)


def _find_delimiter(sample: list[str]) -> str:
    """The first delimiter that most lines hold, so that a stray one in a name or label does not count."""
    lines = [line.strip() for line in sample if line.strip()]
    return next((mark for mark in _DELIMITERS if 2 * sum(mark in line for line in lines) > len(lines)), ",")


def _refuse_grouping_dots(sample: list[str], path: Path) -> None:
    """Where people save with semicolons, 1.200 is often twelve hundred. One 1.2 shows that it is not."""
    dotted = _DOTTED_NUMBER.findall("".join(sample))
    if dotted and all(map(_GROUPED_NUMBER.fullmatch, dotted)):
        raise InputError(
            f"{path}: the dot in {dotted[0]} may group thousands or mark decimals; "
            "save the file with commas between the cells and without grouping"
        )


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
