"""Tell which character stands between the cells of a text."""

import re
from collections import Counter

from pouw_ray.data.amounts import read_amount
from pouw_ray.data.cells import as_number, is_missing

# The earlier one wins a tie: commas also stand inside the numbers and names of the other kinds of file.
_DELIMITERS = "\t;|,"
_QUOTED = re.compile(r'"[^"]*"')
_SHARE_OF_EVEN_LINES = 0.7


def find_delimiter(sample: str) -> str:
    """A space stands for any run of spaces and tabs."""
    # R puts a backslash before a quote within quotes.
    sample = re.sub(r'\\"(?![,;|\t\n])', "", sample)
    is_paired = sample.count('"') % 2 == 0 or "\t" not in sample
    lines = list_bare_lines(sample) if is_paired else list(filter(str.strip, sample.split("\n")))
    lines = [line for line in lines if not line.startswith(("# ", "% ", "//"))] or lines
    best = find_commonest_mark(lines) or find_commonest_mark(
        list(filter(str.strip, sample.split("\n")[-20:]))
    )
    widths = Counter(len(line.split()) for line in lines[len(lines) > 2 :])
    width = max(widths, key=widths.__getitem__, default=1)
    even = [line for line in lines if len(line.split()) == width]
    if width == 1 or not _is_table_of_words(lines, even):
        return best or ","
    return " " if best is None or _is_aligned(even, best) else best


def list_bare_lines(sample: str) -> list[str]:
    """The lines that are not blank, without what stands in quotes."""
    return [line for line in re.split(r"[\r\n]+", _QUOTED.sub("_", sample)) if line.strip()]


def find_commonest_mark(lines: list[str]) -> str | None:
    """The delimiter that cuts the most lines into the same number of cells."""

    def count_agreeing(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        return max(counts.values()) if 2 * counts.total() > len(lines) else 0

    best = max(_DELIMITERS, key=count_agreeing)
    return best if count_agreeing(best) else None


def _is_table_of_words(lines: list[str], even: list[str]) -> bool:
    """`even` are the lines with the usual number of words. Sentences may have that too, but few numbers."""
    # R's header lacks a name for the first column.
    lacks_name = 1 < len(lines[0].split()) == len(even[0].split()) - 1
    if len(even) + lacks_name == len(lines):
        return True
    words = " ".join(even).split()
    are_numbers = 2 * sum(as_number(word) is not None for word in words) >= len(words)
    return are_numbers and len(even) >= _SHARE_OF_EVEN_LINES * len(lines)


def _is_aligned(lines: list[str], rival: str) -> bool:
    """Whether white space parts the cells of lines with equally many words, although they hold `rival`."""
    if rival == ",":
        words = [word for line in lines for word in line.split() if "," in word]
        has_names = "," not in lines[0]
        return all(word[-1].isdigit() and read_amount(word, ",") for word in words) and (
            has_names or len(words) > len(lines)
        )
    if rival != "\t":
        return False
    if len({line.rstrip().count("\t") for line in lines[1:]}) > 1:
        # Unless the spaces are within cells, the tabs only line the columns up.
        return not any(" " in cell.strip() for line in lines for cell in line.split("\t"))
    return all(any(map(_is_several_numbers, line.split("\t"))) for line in lines[1:] or lines)


def _is_several_numbers(cell: str) -> bool:
    words = cell.split()
    is_one = len(words) < 2 or read_amount(cell.strip(), ".") is not None
    return not is_one and all(as_number(word) is not None or is_missing(word) for word in words)
