"""What the text of one cell means, and how it is shown again."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_SPREADSHEET_ERRORS = ["#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"]
_MISSING = frozenset(["", "?", "na", "n/a", "nan", "null", "<na>", "\\n", *_SPREADSHEET_ERRORS])
# Among words these may well be categories.
_MISSING_NUMBERS = _MISSING | {"-", "--", "\u2013", "\u2014", ".", "..", "none", "n.a."}
# Their usual spellings, for a search that cannot ignore case.
GAPS = sorted({"NaN", *(spell(gap) for gap in _MISSING_NUMBERS for spell in (str, str.upper, str.title))})
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z|utc|[-+]\d\d:?\d\d)?"
_DATE = re.compile(rf"({_DAY})([t, ]+{_TIME})?|{_TIME}", re.IGNORECASE)
_NAMES_SHOWN = 8


def as_number(cell: str) -> float | None:
    """The value of a number in its plainest spelling, such as -1.5e3."""
    number = float(cell) if _NUMBER.fullmatch(cell) else math.nan
    return number if math.isfinite(number) else None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_missing_number(cell: str) -> bool:
    return cell.lower() in _MISSING_NUMBERS


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def fold(text: str) -> str:
    """Normalise text so that case, width, accents' form, spacing and a final full stop do not count."""
    plain = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return plain.rstrip(".") or plain


def spell_number(number: float) -> str:
    return "" if math.isnan(number) else repr(number).removesuffix(".0")


def printable(text: str) -> str:
    """A user's text with whatever a terminal might act on written as an escape."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def quoted(text: str) -> str:
    """A user's text as it may stand in a message: short, on one line, and without control characters."""
    return repr(text if len(text) <= 40 else f"{text[:40]}...")


def list_names(names: Sequence[str], spell: Callable[[str], str] = quoted) -> str:
    shown = ", ".join(map(spell, names[:_NAMES_SHOWN]))
    return shown if len(names) <= _NAMES_SHOWN else f"{shown} and {len(names) - _NAMES_SHOWN:,} more"


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
