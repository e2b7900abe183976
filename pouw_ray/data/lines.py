"""Turn lines of text cells, from a CSV file or a worksheet, into a table."""

from array import array
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, dropwhile, islice

from pouw_ray.data.cells import count_of, quoted
from pouw_ray.data.header import SourceLine, find_header
from pouw_ray.data.limits import check_size
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_SAMPLE_LINES = 100
_CHUNK_CELLS = 1 << 16
_FEWEST_CHUNK_LINES = 16
# No cell holds it, so a column's cells are kept as a few long strings, at the size that they had in the file.
_JOINT = "\0"
_TOTALS = frozenset(["total", "totals", "grand total", "subtotal", "sum"])
# In a few rows, one of these may well be a category.
_AVERAGES = frozenset(["mean", "average"])


@dataclass(frozen=True)
class LineStream:
    """A text file or worksheet as a stream of its lines that are not blank. It can be read only once."""

    source: str
    stream: Iterator[SourceLine]
    # A worksheet has rows, which end with their last value. A short line of text is a damaged one.
    is_worksheet: bool = False
    has_semicolons: bool = False
    notes: tuple[str, ...] = ()

    @property
    def word(self) -> str:
        return "row" if self.is_worksheet else "line"


def gather_table(lines: LineStream, header_number: int | None, expected_names: Collection[str]) -> RawTable:
    stream = dropwhile(lambda line: line.number < (header_number or 0), lines.stream)
    sample = list(islice(stream, _SAMPLE_LINES))
    index = _locate_header(lines, sample, header_number, expected_names)
    header, body = (None, sample) if index is None else (sample[index], sample[index + 1 :])
    header = _with_index_name(header, body) if header and not lines.is_worksheet else header
    width = header.width if header else _measure_width(lines, sample)
    rows = (line for line in chain(body, stream) if header is None or line.cells != header.cells)
    chunks, numbers = _pack_columns(lines, rows, header or sample[0], width)
    _refuse_summary(lines, chunks, numbers)
    notes = (
        [f"{lines.word} {sample[index].number} is the header, and what is above it a title"] if index else []
    )
    if header is None and header_number is None:
        notes = [f"{lines.word} {sample[0].number} is data; if it names the columns, give --header"]
    return RawTable(
        source=lines.source,
        names=tuple(cell.strip() for cell in header.cells[:width]) if header else None,
        columns=[partial(_unpack, column) for column in chunks],
        row_numbers=numbers,
        row_word=lines.word,
        has_semicolons=lines.has_semicolons,
        may_hold_commas=any("," in chunk for column in chunks for chunk in column),
        is_header_assumed_absent=header is None and header_number is None,
        notes=(*lines.notes, *notes),
    )


def _locate_header(
    lines: LineStream, sample: list[SourceLine], number: int | None, names: Collection[str]
) -> int | None:
    if number and (not sample or sample[0].number != number):
        raise InputError(f"{lines.source} has nothing in {lines.word} {number}; check --header")
    if not sample:
        raise InputError(f"{lines.source} is empty; give a file with data in it")
    check_size(lines.source, 0, max(len(line.cells) for line in sample))
    if number is None:
        return find_header(sample, names, f"{lines.source}, {lines.word}")
    return 0 if number else None


def _with_index_name(header: SourceLine, body: list[SourceLine]) -> SourceLine:
    """Add a blank name to a header that lacks one for the row numbers, as R's write.table leaves it."""
    numbers = [line.cells[0] for line in body if len(line.cells) == len(header.cells) + 1]
    is_numbered = len(body) > 1 and numbers == [str(number) for number in range(1, len(body) + 1)]
    is_longer = any(line.width > len(header.cells) for line in body)
    return SourceLine(header.number, ["", *header.cells]) if is_numbered and is_longer else header


def _measure_width(lines: LineStream, sample: list[SourceLine]) -> int:
    widest = max(line.width for line in sample)
    return widest if lines.is_worksheet else min(widest, len(sample[0].cells))


def _pack_columns(
    lines: LineStream, rows: Iterator[SourceLine], first: SourceLine, width: int
) -> tuple[list[list[str]], "array[int]"]:
    columns: list[list[str]] = [[] for _ in range(width)]
    numbers = array("q")
    while chunk := list(islice(rows, max(_CHUNK_CELLS // width, _FEWEST_CHUNK_LINES))):
        numbers.extend(line.number for line in chunk)
        check_size(lines.source, len(numbers), width)
        fitted = (
            line.cells if len(line.cells) == width else _fit(lines, line, first, width) for line in chunk
        )
        for column, cells in zip(columns, zip(*fitted, strict=True), strict=True):
            column.append(_JOINT.join(cells))
    return columns, numbers


def _fit(lines: LineStream, line: SourceLine, first: SourceLine, width: int) -> list[str]:
    if line.width > width or (len(line.cells) < width and not lines.is_worksheet):
        raise InputError(
            f"{lines.source}, {lines.word} {line.number}: {count_of(len(line.cells), 'cell')}, but "
            f"{lines.word} {first.number} fills {width}; give every {lines.word} the same columns, or say "
            f"where the table begins with --header{'' if lines.is_worksheet else ', or check --delimiter'}"
        )
    return line.cells[:width] + [""] * (width - len(line.cells))


def _refuse_summary(lines: LineStream, columns: list[list[str]], numbers: Sequence[int]) -> None:
    words = _TOTALS if len(numbers) < _SAMPLE_LINES else _TOTALS | _AVERAGES
    for chunks in columns if len(numbers) > 1 else ():
        last = chunks[-1].rpartition(_JOINT)[2]
        if last.strip().casefold().rstrip(":") in words and _unpack(chunks).count(last) == 1:
            raise InputError(
                f"{lines.source}, {lines.word} {numbers[-1]}: {quoted(last)} looks like a summary of the "
                "rows above it; remove it"
            )


def _unpack(chunks: list[str]) -> list[str]:
    return _JOINT.join(chunks).split(_JOINT)
