"""Numbers as people write them: with a decimal comma, grouped digits, brackets for a minus, or a unit."""

import re
import unicodedata
from typing import NamedTuple

from pouw_ray.data.cells import as_number
from pouw_ray.data.options import Mark

_LONGEST = 100
_CURRENCY = "[$€£¥₹₩₽]"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>(?:[A-Z]{{0,2}}{_CURRENCY})?) ?(?P<late_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>(?:[eE][-+]?\d+)?)(?P<last_sign>-?)"
    rf" ?(?P<after>%|{_CURRENCY}|°?[^\W\d_]{{1,8}}[23]?(?:/[^\W\d_]{{1,4}}[23]?)?|°|)"
)
# Groups are of three digits, but of two further left in India.
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}' ])(\d{{3}}\2|\d\d\2)*\d{{3}})([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
# Normalising would run these into the digits before them.
_POWER = re.compile(r"\d[\u00b2\u00b3\u00b9\u2070-\u209f]")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019", "--'")


class Amount(NamedTuple):
    """A number read from a cell, with the unit that was written beside it, such as "$" or "kg", or none."""

    value: float
    unit: str


def read_amount(cell: str, mark: Mark) -> Amount | None:
    """Read a cell as a number with this decimal mark, or return None if it is not one.

    A percentage is read as its fraction, which is what a spreadsheet holds.
    """
    if mark == "." and (number := as_number(cell)) is not None:
        return Amount(number, "")
    if len(cell) > _LONGEST or _POWER.search(cell):
        return None
    text = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    parts = _AMOUNT.fullmatch(text)
    if parts is None or not _DIGITS[mark].fullmatch(parts["digits"]):
        return None
    digits = re.sub(rf"[^\d{mark}]", "", parts["digits"]).replace(mark, ".")
    number = as_number(parts["sign"] + parts["late_sign"] + parts["last_sign"] + digits + parts["exponent"])
    if number is None:
        return None
    unit = parts["before"] + parts["after"]
    return Amount(number / 100 if unit == "%" else number, unit)
