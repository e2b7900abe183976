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
# Any three capitals before a number might as well be a flight or a number plate.
_CURRENCY_CODES = (
    "AED|ARS|AUD|BDT|BGN|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|HKD|HUF|IDR|ILS|INR|ISK|JPY|KES|KRW|LKR|"
    "MAD|MXN|MYR|NGN|NOK|NZD|PEN|PHP|PKR|PLN|QAR|RMB|RON|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|USD|VND|ZAR"
)
_MONEY = rf"[A-Z]{{0,2}}[$£¥€\u0e3f\u20a0-\u20bf]|{_CURRENCY_CODES}|(?:Rs|Rp|RM|kr|Fr|zł|Kč)\.?"
# Before a number, these would as well begin a code.
_MONEY_AFTER = r"[円元원]|(?:\u0440\u0443\u0431|\u0440|грн|лв|Ft|TL|lei|Lei|kn|din)\.?"
_MONEY_FIRST = re.compile(rf"(?P<sign>[-+]?) *(?P<unit>{_MONEY}) *(?P<number>[-(.,\d].*)")
_UNIT_LAST = re.compile(
    rf"(?P<sign>)(?P<number>-|[-+(.,\d][\d.,' ]*?\)?) *(?P<unit>{_MONEY}|{_MONEY_AFTER}|"
    rf"(?:{_MONEY})/\w{{1,6}}|"
    r"(?<= )(?:sq\.? ?)?[a-z]{2,12}\.?)"
)
_SCALES = {"k": 1e3, "K": 1e3, "m": 1e6, "M": 1e6, "mn": 1e6, "B": 1e9, "bn": 1e9}
_SCALES |= {"thousand": 1e3, "million": 1e6, "billion": 1e9, "Tsd": 1e3, "Mio": 1e6, "Mrd": 1e9}
_SCALED = re.compile(rf"(?P<sum>-?(?:{_MONEY}) ?-?[\d.,]+) ?(?P<scale>{'|'.join(_SCALES)})")
# Other spellings, and the usual one for each.
_RESPELLINGS = [
    (re.compile(pattern), usual)
    for pattern, usual in (
        # Marks of writing direction, and the apostrophe with which a spreadsheet keeps a number as text.
        (r"[\u200e\u200f]|^'(?=-?[\d.,]+$)", ""),
        (rf"^(-?[\d.,]+)\s?(Tsd|Mio|Mrd)\.?\s?({_MONEY})$", r"\3\1\2"),
        (r"^(-?)R\s(?=[\d\s,]+[.,]\d\d$)", r"\1ZAR "),
        (r"^(-?)S/\.?\s?(?=\d)", r"\1PEN "),
        # A dash in the place of the cents is no minus.
        (r"(?<=\d)([.,])[-\u2013\u2014]{1,2}(?![\d.,])", r"\g<1>00"),
        (r"(?<=\d):-$", " kr"),
        (r"^([-+]?)% ?(-?[\d.,]+)$", r"\1\2%"),
        (r"^\(([\d.,]+)\) ?%$", r"-\1%"),
        (r"(?<=\d) ?(?i:per ?cent|pct\.?)$", "%"),
        (r"\$ ?(US|CA|AU|NZ)\b", r"\1$"),
        # Japanese code pages have the yen in the place of the backslash.
        (r"^(-?)\\(?=[\d,]+$)", r"\1¥"),
    )
]
_SINGULARS = {"feet": "foot", "inches": "inch", "boxes": "box", "children": "child", "people": "person"}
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
    if len(cell) > _LONGEST or as_number(cell) is not None:
        return read_simple_amount(cell, mark)
    cell = _respell(cell)
    if scaled := _SCALED.fullmatch(cell):
        amount = read_amount(scaled["sum"], mark)
        return Amount(amount.value * _SCALES[scaled["scale"]], amount.unit) if amount else None
    if amount := read_simple_amount(cell, mark):
        return amount
    text = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    is_bracketed = text.startswith("(") and text.endswith(")")
    text = text[1:-1] if is_bracketed else text
    parts = _MONEY_FIRST.fullmatch(text) or _UNIT_LAST.fullmatch(text)
    if parts is None:
        return None
    # Accountants write a dash for no money.
    if parts["number"] == "-" and is_money(parts["unit"]):
        return Amount(0.0, parts["unit"])
    bare = read_simple_amount("-" * is_bracketed + parts["sign"] + parts["number"], mark)
    return Amount(bare.value, parts["unit"]) if bare and not bare.unit else None


def is_money(unit: str) -> bool:
    return re.fullmatch(f"{_MONEY}|{_MONEY_AFTER}", unit) is not None


def is_scaled(cell: str) -> bool:
    """Whether a cell is a sum of money in thousands or millions, such as $1.5M."""
    return _SCALED.fullmatch(_respell(cell)) is not None


def _respell(cell: str) -> str:
    for pattern, usual in _RESPELLINGS:
        cell = pattern.sub(usual, cell) if pattern.search(cell) else cell
    return cell


def name_unit(unit: str) -> str:
    """One name for a unit's singular and plural. Case counts only in symbols, where mW is not MW."""
    name = unit.lower() if len(unit) > 2 or unit.lower() in ("kg", "km", "cm", "lb") else unit
    return _SINGULARS.get(name) or (name.removesuffix("s") if len(name) > 2 and name.isalpha() else name)


def read_simple_amount(cell: str, mark: Mark) -> Amount | None:
    """A number with at most a sign of currency before it, or a short unit after it.

    Version 1 of the reader knew just these, so a new spelling goes into `read_amount`.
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
