"""Turn lines of text cells, from a CSV file or a worksheet, into a table."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import dropwhile, islice

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import count_of, quoted
from pouw_ray.data.header import SourceLine, cells_below, holds_values, is_word
from pouw_ray.data.limits import check_size
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.preamble import COMMENT, Preamble, read_preamble
from pouw_ray.data.row_labels import declare_index, fill_groups
from pouw_ray.data.strings import Strings
from pouw_ray.data.table import RawTable
from pouw_ray.data.totals import TOTAL_LABEL, drop_totals
from pouw_ray.errors import InputError

_SAMPLE_LINES = 100
_MOST_FOOTNOTES = 30
_FOOTNOTE = re.compile(
    r"(sources?|notes?|quelle|fuente|fonte|legend|exported|generated|last updated)\b.*:|[*†©]+ ?\w+ |```"
    r"|\(\d+ rows?\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Body:
    """The lines below a header: as columns those that have the usual number of cells, and the others."""

    columns: list[Strings]
    numbers: NDArray[np.int64]
    uneven: Sequence[SourceLine] = ()

    def take(self, rows: NDArray[np.int64]) -> "Body":
        if len(rows) == len(self.numbers) and (rows[1:] > rows[:-1]).all():
            return self
        return Body([column.take(rows) for column in self.columns], self.numbers[rows], self.uneven)

    def find(self, cells: Sequence[str]) -> NDArray[np.int64]:
        """The rows that begin with these cells."""
        rows = np.flatnonzero(self.columns[0].equal(cells[0].strip()))
        for column, cell in zip(self.columns[1:], cells[1:], strict=False):
            rows = rows[column.take(rows).equal(cell.strip())] if len(rows) else rows
        return rows

    def list_lines(self, rows: NDArray[np.int64]) -> list[SourceLine]:
        cells = zip(*(column.take(rows).tolist() for column in self.columns), strict=True)
        return list(map(SourceLine, self.numbers[rows].tolist(), map(list, cells)))


@dataclass(frozen=True)
class Lines:
    """A text file or worksheet, whose first lines are read one by one, and the rest in bulk."""

    source: str
    # The lines that are not blank.
    stream: Iterator[SourceLine]
    # Takes the number of the first line to read, and the usual number of cells.
    read_body: Callable[[int, int], Body]
    # A worksheet has none. Its rows end with their last value, whereas a short line of text is damaged.
    delimiter: str | None = None
    may_hold_commas: bool = True
    notes: tuple[str, ...] = ()

    @property
    def word(self) -> str:
        return "line" if self.delimiter else "row"


def hold_lines(source: str, rows: list[SourceLine], notes: tuple[str, ...] = ()) -> Lines:
    """Lines that are already cut into cells."""
    return Lines(source, iter(rows), partial(_pack, rows), notes=notes)


def gather_table(
    lines: Lines, options: ReadingOptions, expected_names: Collection[str], may_have_totals: bool = True
) -> RawTable:
    sample = list(
        islice(dropwhile(lambda line: line.number < (options.header or 0), lines.stream), _SAMPLE_LINES)
    )
    if options.header and (not sample or sample[0].number != options.header):
        raise InputError(f"{lines.source} has nothing in {lines.word} {options.header}; check --header")
    if not sample:
        raise InputError(f"{lines.source} is empty; give a file with data in it")
    check_size(lines.source, 0, max(len(line.cells) for line in sample))
    preamble = read_preamble(sample, options.header, expected_names, lines.source, lines.delimiter)
    if not preamble.rows:
        raise InputError(f"{lines.source} has no rows of data; give a table with data in it")
    body, blank_lines, omissions = _read_rows(lines, preamble)
    check_size(lines.source, len(body.numbers), len(body.columns))
    names, renamings = _name_columns(preamble.header, body) if preamble.header else (None, [])
    table = RawTable(
        source=lines.source,
        names=names,
        columns=[partial(body.columns.__getitem__, at) for at in range(len(body.columns))],
        row_numbers=body.numbers,
        row_word=lines.word,
        delimiter=lines.delimiter,
        may_hold_commas=lines.may_hold_commas,
        is_header_assumed_absent=preamble.header is None and options.header is None,
        notes=(*lines.notes, *preamble.notes, *renamings),
        omissions=tuple(omissions),
        blank_lines=blank_lines,
    )
    table = declare_index(table, preamble.header.cells) if preamble.header else table
    return fill_groups(drop_totals(table, options)) if may_have_totals else table


def _read_rows(lines: Lines, preamble: Preamble) -> tuple[Body, list[int], list[str]]:
    """The table's rows, the blank lines between them, and notes on what else was passed over."""
    header, first = preamble.header, preamble.header or preamble.rows[0]
    usual = Counter(len(line.cells) for line in preamble.rows).most_common(1)[0][0]
    widest = max(line.width for line in preamble.rows)
    width = header.width if header else min(widest, usual) if lines.delimiter else widest
    body = lines.read_body(preamble.rows[0].number, max(usual, width))
    blank = body.find([""] * len(body.columns))
    repeated = body.find(header.cells[:width]) if header else blank
    blank_lines = (
        body.numbers[blank] if lines.delimiter else np.setdiff1d(body.numbers[:-1] + 1, body.numbers)
    )
    body = _narrow(body, width, np.union1d(blank, repeated))
    comments = [line for line in body.uneven if COMMENT.match(line.cells[0])]
    uneven = [line for line in body.uneven if not COMMENT.match(line.cells[0])]
    body = _fit(
        replace(body, uneven=[line for line in uneven if not _repeats(line, header)]), lines.delimiter
    )
    notes = (
        [f"left out {count_of(len(comments), 'comment')}, first in {lines.word} {comments[0].number}"]
        if comments
        else []
    )
    if footnote := _find_footnote(body, preamble.rows, blank_lines):
        text = next(filter(None, map(str.strip, footnote.cells)))
        notes.append(
            f"left out the notes below the table, from {lines.word} {footnote.number} ({quoted(text)})"
        )
        body = body.take(np.flatnonzero(body.numbers < footnote.number))
    for line in body.uneven:
        if footnote is None or line.number < footnote.number:
            raise _refuse_width(lines, line, first, width)
    return body, blank_lines[blank_lines < body.numbers.max(initial=0)].tolist(), notes


def _repeats(line: SourceLine, header: SourceLine | None) -> bool:
    return header is not None and list(filter(None, line.cells)) == list(filter(None, header.cells))


def _narrow(body: Body, width: int, dropped: NDArray[np.int64]) -> Body:
    """Drop these rows, and the columns beyond the table. A row with anything in those is uneven."""
    is_long = np.zeros(len(body.numbers), np.bool_)
    for column in body.columns[width:]:
        is_long |= ~column.equal("")
    is_kept = ~is_long
    is_kept[dropped] = False
    uneven = sorted([*body.uneven, *body.list_lines(np.flatnonzero(is_long))])
    return Body(body.columns[:width], body.numbers, uneven).take(np.flatnonzero(is_kept))


def _fit(body: Body, delimiter: str | None) -> Body:
    """Put back the lines that are uneven only by empty cells at their end, or by tabs that line them up."""
    width, fitted, misfits = len(body.columns), [], []
    for line in body.uneven:
        if line.width <= width <= len(line.cells):
            fitted.append(SourceLine(line.number, line.cells[:width]))
        elif delimiter == "\t" and line.filled == width:
            fitted.append(SourceLine(line.number, list(filter(str.strip, line.cells))))
        else:
            misfits.append(line)
    if not fitted:
        return body
    columns = [column.extend([line.cells[at] for line in fitted]) for at, column in enumerate(body.columns)]
    numbers = np.concatenate([body.numbers, [line.number for line in fitted]])
    return Body(columns, numbers, misfits).take(np.argsort(numbers))


def _find_footnote(body: Body, rows: list[SourceLine], blank_lines: NDArray[np.int64]) -> SourceLine | None:
    """The first of the last lines that are remarks: a few words, set off from the rows in some way."""
    count, width, found = len(body.numbers), len(body.columns), None
    # In a table of texts, a row may have nothing else.
    if not count or 2 * sum(line.filled > 1 for line in rows) <= len(rows):
        return None
    last = body.list_lines(np.arange(max(count - _MOST_FOOTNOTES, 1), count))
    for line in sorted([*last, *body.uneven[-_MOST_FOOTNOTES:]], reverse=True):
        at, text = next((at, cell.strip()) for at, cell in enumerate(line.cells) if cell.strip())
        is_uneven = len(line.cells) != width
        is_sparse = is_word(text) and (line.filled == 1 or (line.filled == 2 and width > 3))
        is_total = is_uneven and TOTAL_LABEL.fullmatch(text.casefold())
        is_announced = is_total or (_FOOTNOTE.match(text) and (is_uneven or line.filled < width))
        if not is_announced and not is_sparse:
            break
        is_apart = line.number - 1 in blank_lines and 2 * len(blank_lines) < count
        is_lone = line.filled == 1 and (is_uneven or _is_misplaced(text, at, rows, line.number))
        if is_announced or is_apart or is_lone:
            found = line
    return found


def _is_misplaced(text: str, position: int, rows: list[SourceLine], number: int) -> bool:
    """Whether a text stands below numbers, or is a sentence below single words."""
    above = [line for line in rows if line.number < number]
    longest = max((len(cell.split()) for cell in cells_below(above, position)), default=0)
    return holds_values(above, position) or len(text.split()) > 2 * longest


def _refuse_width(lines: Lines, line: SourceLine, first: SourceLine, width: int) -> InputError:
    return InputError(
        f"{lines.source}, {lines.word} {line.number}: {count_of(len(line.cells), 'cell')}, but "
        f"{lines.word} {first.number} fills {width}; give every {lines.word} the same columns, or say "
        f"where the table begins with --header{', or check --delimiter' if lines.delimiter else ''}"
    )


def _name_columns(header: SourceLine, body: Body) -> tuple[tuple[str, ...], list[str]]:
    """A model finds its columns by name, so each that holds anything gets one of its own."""
    names: list[str] = []
    notes, uses = [], Counter[str]()
    for at, column in enumerate(body.columns):
        name = written = header.cells[at].strip()
        uses[written] += 1
        if written and uses[written] > 1:
            name = f"{written} ({uses[written]})"
        elif not written and at and not column.equal("").all():
            name = f"column {at + 1}"
        if name != written:
            notes.append(f"column {at + 1} has no name of its own, and is called {quoted(name)}")
        names.append(name)
    return tuple(names), notes[:3]


def _pack(rows: list[SourceLine], first_line: int, width: int) -> Body:
    rows = [line for line in rows if line.number >= first_line]
    even = [line for line in rows if len(line.cells) <= width or line.width <= width]
    columns = [
        Strings.of(line.cells[at] if at < len(line.cells) else "" for line in even) for at in range(width)
    ]
    uneven = [line for line in rows if len(line.cells) > width and line.width > width]
    return Body(columns, np.array([line.number for line in even], np.int64), uneven)
