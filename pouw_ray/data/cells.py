"""What the text of one cell means."""

import math
import re

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_DRESSED_NUMBER = re.compile(r"[-+\u2212('$€£¥\s]*\d[\d.,'\u2019\s]*([eE][-+]?\d+)?[%$€£¥)\s]*")
_MISSING = frozenset(["", "?", "-", "na", "n/a", "nan", "null", "<na>", "\\n", "inf", "-inf"])
_SPREADSHEET_ERRORS = frozenset(["#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"])


def as_number(cell: str) -> float | None:
    number = float(cell) if _NUMBER.fullmatch(cell) else math.nan
    return number if math.isfinite(number) else None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or cell.lower() in _SPREADSHEET_ERRORS


def is_dressed_number(cell: str) -> bool:
    """A number with a decimal comma, grouped digits or a unit, such as 1,5 or 12%: not a word."""
    return as_number(cell) is None and _DRESSED_NUMBER.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return as_number(cell) is None and not is_missing(cell) and not is_dressed_number(cell)


def quoted(text: str) -> str:
    """A user's text as it may stand in a message: short, on one line, and without control characters."""
    return repr(text if len(text) <= 40 else f"{text[:40]}...")


def why_no_number(cell: str) -> str:
    if is_missing(cell):
        return f"the value is missing ({quoted(cell)}); fill it in or remove the row"
    if is_dressed_number(cell):
        return f"{quoted(cell)} is not a plain number; write it like 1234.5, without grouping or unit"
    return f"{quoted(cell)} is not a number; encode or remove the column, or name it with --target"
