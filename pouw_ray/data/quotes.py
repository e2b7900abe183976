"""Quotation marks in delimited text: which of them enclose a cell, and which are only characters."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from pouw_ray.data.cells import as_number
from pouw_ray.data.header import SourceLine

_QUOTE, _LINE_END = b'"\n'
_LINES_COMPARED = 200
_ENCLOSED = rb'"(?:[^"]++|"")*+"'


def split_lines(text: bytes, delimiter: str) -> Iterator[SourceLine]:
    """The lines that are not blank, one by one, of text whose quotes are mended. It is for a few of them."""
    cell = re.compile(rb"(%b|[^%b\n]*+)(.?)" % (_ENCLOSED, re.escape(delimiter.encode())), re.DOTALL)
    number, start = 1, 0
    cells: list[str] = []
    for found in cell.finditer(text):
        written = found[1].decode()
        cells.append(written[1:-1].replace('""', '"') if written.startswith('"') else written)
        if found[2] in (b"\n", b""):
            if any(map(str.strip, cells)):
                yield SourceLine(number, cells)
            number, start, cells = number + text.count(b"\n", start, found.end()), found.end(), []


def mend_quotes(text: bytes, delimiter: str) -> tuple[bytes, tuple[str, ...]]:
    """Rewrite the text so that a cell which opens with a quote is enclosed as in RFC 4180, with any notes.

    Arrow's parser takes whatever follows an opening quote for one cell, and would swallow lines in silence.
    """
    mark = re.escape(delimiter.encode())
    spaces = b"" if delimiter == " " else b" *+"
    end = rb"%b(?![^%b\n])" % (spaces, mark)
    # In "5\" pipe", the second quote would pass for the end of a cell if spaces are the delimiter.
    escapes = rb'"[^"\n]*\\"(?:[^"\\\n]++|\\.)*+"%b' % end
    opening = re.compile(
        rb'(?<![^%b\n])%b(?:(?P<doubled>%b)%b|(?P<escaped>"(?:[^"\\]++|\\.)*+")%b|(?P<bare>"[^%b\n]*+))'
        % (mark, spaces, b"(?!%b)%b" % (escapes, _ENCLOSED), end, end, mark)
    )
    judge, parts, position, first_stray = _RowJudge(text, delimiter), [], 0, None
    while found := opening.search(text, position):
        cell, stop = found["doubled"], found.end()
        if found["escaped"]:
            cell = b'"%b"' % re.sub(rb'\\(["\\])', rb"\1", found["escaped"][1:-1]).replace(b'"', b'""')
        if cell is None or (b"\n" in cell and judge.spans_rows(found.start(), stop)):
            bare = re.split(rb"[%b\n]" % mark, found[0], maxsplit=1)[0]
            cell, stop = b'"%b"' % bare.lstrip().replace(b'"', b'""'), found.start() + len(bare)
            first_stray = first_stray or 1 + text.count(b"\n", 0, stop)
        parts += [text[position : found.start()], cell]
        position = stop
    note = f"a quotation mark that encloses no cell is read as a character, first in line {first_stray}"
    return b"".join([*parts, text[position:]]), (note,) if first_stray else ()


def is_tidy(text: bytes, delimiter: str) -> bool:
    """Whether all quotes pair up at the edges of cells, and no pair holds a line end."""
    if b'"' not in text:
        return True
    codes = np.frombuffer(text, np.uint8)[: text.rfind(b'"') + 2]
    quotes = np.flatnonzero(codes == _QUOTE)
    if len(quotes) % 2:
        return False
    is_edge = np.zeros(256, np.bool_)
    is_edge[[ord(delimiter), _QUOTE, _LINE_END]] = True
    # At either end of the text, a quote is its own neighbour.
    before, after = codes.take(quotes[::2] - 1, mode="clip"), codes.take(quotes[1::2] + 1, mode="clip")
    if not (is_edge[before].all() and is_edge[after].all()):
        return False
    return not (np.searchsorted(quotes, np.flatnonzero(codes == _LINE_END)) & 1).any()


class _RowJudge:
    """Tells a text of several lines from rows that happen to lie between two stray quotes."""

    def __init__(self, text: bytes, delimiter: str) -> None:
        self._text, self._delimiter = text, delimiter.encode()
        lines = (found[0] for found in islice(re.finditer(rb"[^\n]+", text), _LINES_COMPARED))
        rows = [self._split(line) for line in lines if line.count(b'"') % 2 == 0]
        self._width = max(Counter(map(len, rows)).most_common(1), default=(0, 0))[0]
        full = [row for row in rows if len(row) == self._width]
        self._seen = [set(map(_classify, column)) for column in zip(*full, strict=True)]

    def spans_rows(self, start: int, stop: int) -> bool:
        """Whether each line of this stretch has all columns, and one of them holds what it does elsewhere."""
        first, last = self._text.rfind(b"\n", 0, start) + 1, self._text.find(b"\n", stop)
        lines = self._text[first : None if last < 0 else last].split(b"\n")
        rows = [self._split(line) for line in lines if line.strip()]
        if self._width < 2 or any(len(row) != self._width for row in rows):
            return False
        columns = zip(zip(*rows, strict=True), self._seen, strict=True)
        # Texts hold commas, but hardly ever just the right number of tabs.
        return self._delimiter == b"\t" or any(set(map(_classify, cells)) <= seen for cells, seen in columns)

    def _split(self, line: bytes) -> list[bytes]:
        if line.count(b'"') > 1:
            line = re.sub(rb'"[^"]*"', lambda found: found[0].replace(self._delimiter, b""), line)
        return line.split(self._delimiter)


def _classify(cell: bytes) -> bytes | None:
    """All numbers are alike, and a word is like only itself."""
    return None if as_number(cell.decode().strip()) is not None else cell.strip()
