"""Quoting that is not CSV's own, which would turn numbers into words if it were left on."""

import re

from pouw_ray.data.cells import as_number
from pouw_ray.data.delimiters import find_commonest_mark, list_bare_lines

_WHOLE_LINE = re.compile(rb'^"((?:[^"\n]++|"")*+)"$', re.MULTILINE)
_FEWEST_LINES = _FEWEST_COLUMNS = 3


def unwrap_lines(text: bytes, sample: bytes) -> tuple[bytes, tuple[str, ...]]:
    """A spreadsheet that expects another delimiter takes each line for one cell, and saves it in quotes."""
    if not _WHOLE_LINE.search(sample):
        return text, ()
    lines = list_bare_lines(_WHOLE_LINE.sub(_unquote, sample).decode())
    if len(lines) < _FEWEST_LINES or (mark := find_commonest_mark(lines)) is None:
        return text, ()
    rows = [line.split(mark) for line in lines]
    is_even = len(set(map(len, rows))) == 1 and len(rows[0]) >= _FEWEST_COLUMNS
    # Sentences may have equally many commas, but no numbers between them.
    if not is_even or not all(any(as_number(cell) is not None for cell in row) for row in rows[1:]):
        return text, ()
    return _WHOLE_LINE.sub(_unquote, text), ("quotation marks around a whole line are passed over",)


def unwrap_cells(text: bytes, sample: bytes, delimiter: str) -> tuple[bytes, tuple[str, ...]]:
    """Enclose as CSV does the cells that are written as ="007", as 'red', or in quotes twice over."""
    start, end = (edge % re.escape(delimiter.encode()) for edge in (rb"(?<![^%b\n])", rb"(?![^%b\n])"))
    lines, notes = [line for line in sample.split(b"\n") if line.strip()], []
    if b'="' in sample:
        text = re.sub(rb'%b(?:=("[^"\n]*")|"="("[^"\n]*")"")%b' % (start, end), rb"\1\2", text)
    twice = re.compile(rb'%b""("[^"\n]*")""%b' % (start, end))
    if lines and all(map(twice.search, lines)):
        text = twice.sub(rb"\1", text)
        notes.append("a second pair of quotation marks around a cell is passed over")
    single = re.compile(rb"%b ?'((?:[^'\n]++|'')*+)'%b" % (start, end))
    if lines and b'"' not in sample and all(map(single.search, lines[len(lines) > 1 :])):
        text = single.sub(lambda found: b'"%b"' % found[1].replace(b"''", b"'").replace(b'"', b'""'), text)
        notes.append("single quotation marks enclose cells")
    return text, tuple(notes)


def _unquote(found: re.Match[bytes]) -> bytes:
    return found[1].replace(b'""', b'"')
