"""Tell what a column holds: numbers, categories, dates, or nothing that a model could learn from."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.amounts import is_money, name_unit
from pouw_ray.data.cells import is_date, is_missing_number
from pouw_ray.data.column import FLOAT32_MAX, Column
from pouw_ray.data.dates import has_time_name, is_moment, read_numeric_moments
from pouw_ray.data.layout import ColumnEncoding
from pouw_ray.data.strings import Strings

MAX_CATEGORIES = 64
MAX_NAMED_CATEGORIES = 1024
# Up to this many different values, such as 1, 2 and 3+, may mix numbers with words.
_FEW_VALUES = 12
_MANY_VALUES = 20
_FEWEST_ROWS_JUDGED = 10
_CELLS_JUDGED = 100
# A longer column is first judged by this many cells from all over it.
_ROWS_SAMPLED = 5_000
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid)|id[\W_].*|index|idx|row|row.?(no|num|number)|no\.|#)|.*[a-z]I[dD]"
)
_BOUND = re.compile(r"^[<>≤≥]|\d ?\+")
_CODE_NAME = re.compile(r"(?i)zip|post.?code|postal|\bplz\b|pin.?code|fips|(^|[\W_])code$")

EMPTY, ONE_VALUE, DATES = "no values", "only one value", "dates or times"
IDENTIFIERS, FREE_TEXT = "identifiers", "names or free text"
TOO_CLOSE = "numbers too close together for float32"


def infer_encoding(column: Column, name: str, wants_dates: bool = False) -> ColumnEncoding | str:
    """How to encode the column, or else what it holds that is a reason to leave it out."""
    numbers, sample = column.numbers, _sample(column)
    if np.isnan(numbers).all() if numbers is not None else _is_empty(sample) and _is_empty(column):
        return EMPTY
    if is_id_name(name) and (numbers is None or not (numbers != np.floor(numbers))[~np.isnan(numbers)].any()):
        return IDENTIFIERS if _is_mostly_unique(column, sample) else list_categories(column, MAX_CATEGORIES)
    if numbers is not None:
        return _judge_numbers(column, numbers, wants_dates)
    if _holds(sample, is_date) or (
        _holds(sample, is_moment) and (wants_dates or _is_mostly_unique(column, sample))
    ):
        return DATES
    if (sample is column or _may_hold_numbers(sample)) and _holds_numbers(column):
        return ColumnEncoding(unit=column.unit)
    if _is_mostly_unique(column, sample):
        return FREE_TEXT
    encoding = list_categories(column, MAX_CATEGORIES)
    return encoding if encoding.width > 1 else ONE_VALUE


def holds_dates(column: Column) -> bool:
    return column.numbers is None and _holds(_sample(column), is_moment)


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(name) is not None


def may_hold_codes(column: Column) -> bool:
    """Whether a column of whole numbers has the name of a code, or leading zeros as a postcode has."""
    return bool(_CODE_NAME.search(column.name.strip("'"))) or _has_leading_zeros(column)


def list_categories(column: Column, most: int) -> ColumnEncoding:
    """The commonest categories, in an order that does not depend on that of the rows."""
    names = {cell: column.name_category(cell) for cell in column.counts}
    codes = {cell: column.spell_code(cell) for cell in names}
    spellings = Counter(name for name, _ in {(names[cell], codes[cell]) for cell in names})
    uses: Counter[str] = Counter()
    for cell, count in column.counts.items():
        name, code = names[cell], codes[cell]
        # 2.50 is just 2.5, unless the column has both.
        uses[code if name and code and (spellings[name] > 1 or "." not in code) else name] += count
    commonest = sorted(uses, key=lambda category: (-uses[category], category))[:most]
    return ColumnEncoding(tuple(sorted(commonest)))


def _sample(column: Column) -> Column:
    if len(column.values) <= 2 * _ROWS_SAMPLED:
        return column
    # Even steps could fall in with a pattern of the rows. The golden ratio falls in with none.
    places = np.arange(_ROWS_SAMPLED) * 0.6180339887 % 1
    return column.take(np.unique((places * len(column.values)).astype(np.int64)))


def _is_empty(column: Column) -> bool:
    return all(map(column.is_missing, column.counts))


def _holds(column: Column, is_kind: Callable[[str], bool]) -> bool:
    known = (cell for cell in column.counts if not is_missing_number(cell) and not column.is_missing(cell))
    first = list(islice(known, _CELLS_JUDGED))
    return 2 * sum(map(is_kind, first)) > len(first)


def _may_hold_numbers(sample: Column) -> bool:
    """False only if many different cells, and nearly all, are words."""
    first = sample.take(np.arange(2 * _CELLS_JUDGED)).amounts
    return len(first) < _CELLS_JUDGED or 4 * sum(map(bool, first.values())) > len(first)


def _judge_numbers(column: Column, numbers: NDArray[np.float64], wants_dates: bool) -> ColumnEncoding | str:
    if _has_leading_zeros(column) and len(column.counts) <= min(MAX_CATEGORIES, len(column.values) // 2):
        return list_categories(column, MAX_CATEGORIES)
    low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    size = min(max(-low, high), FLOAT32_MAX / 2)
    step = float(np.spacing(np.float32(size)))
    if wants_dates and has_time_name(column) and read_numeric_moments(numbers):
        return DATES
    # Unix time moves in steps of 128 s in float32, so an hour's rows would have 28 values among them.
    if 0 < high - low < 1000 * step and size < FLOAT32_MAX / 2:
        different = np.unique(numbers[~np.isnan(numbers)])
        kept = len(np.unique(different.astype(np.float32)))
        if kept < len(different) and read_numeric_moments(numbers):
            return DATES
        if 2 * kept < len(different) and kept < _FEW_VALUES and high - low > 1e-12 * size:
            return TOO_CLOSE
    return ColumnEncoding(unit="%" if column.position in column.table.declared_percent else column.unit)


def _has_leading_zeros(column: Column) -> bool:
    """Months and hours such as 07 are padded too, but are quantities."""
    if not isinstance(column.values, Strings):
        return False
    cells = [cell.strip() for cell in column.values.head(5 * _CELLS_JUDGED)]
    are_whole = all(cell.isdecimal() or is_missing_number(cell) for cell in cells)
    return are_whole and any(len(cell) > 2 and cell.startswith("0") for cell in cells)


def _holds_numbers(column: Column) -> bool:
    """Whether a column is numeric.

    A few words among its numbers are refused, since as categories the numbers would lose their order.
    """
    amounts, unit = column.amounts, column.unit
    numbers = [amount for amount in amounts.values() if amount]
    words = len(amounts) - len(numbers)
    if len(numbers) <= words or words > max(_MANY_VALUES, len(amounts) // 10):
        return False
    # Among sums of money a bare number is one too. Beside 1.5k it might have no unit at all.
    strays = [
        cell
        for cell, amount in amounts.items()
        if amount is None or not (column.has_unit(amount, unit) or (is_money(unit) and not amount.unit))
    ]
    if not strays:
        return True
    are_codes = len(amounts) <= _FEW_VALUES and all(number.value.is_integer() for number in numbers)
    if are_codes and all(column.counts[cell] > 1 or _BOUND.search(cell) for cell in strays):
        return False
    if _are_digit_led_names(column, len(strays)):
        return False
    raise column.refuse_number(strays[0], ", or name the column with --categorical or --ignore")


def _are_digit_led_names(column: Column, strays: int) -> bool:
    """Whether what follows the digits is no unit but the rest of a name, as in 1Story, 1.5Fin or seat 12C."""
    amounts = column.amounts
    units = {name_unit(amount.unit) for amount in amounts.values() if amount and amount.unit.isalnum()}
    are_repeated = len(amounts) <= min(MAX_CATEGORIES, len(column.values) // 3)
    is_mixed = len(units) > 2 or None in amounts.values()
    if are_repeated:
        return (
            bool(units)
            and 4 * strays >= len(amounts)
            and (is_mixed or not any(" " in cell for cell in amounts))
        )
    return len(units) > 3 and 2 * strays > len(amounts)


def _is_mostly_unique(column: Column, sample: Column) -> bool:
    def count(cells: Column) -> tuple[int, int]:
        counts = [uses for cell, uses in cells.counts.items() if not cells.is_missing(cell)]
        return len(counts), sum(counts)

    different, rows = count(sample)
    # So many different cells are too many for categories, however often they come again further on.
    if sample is not column and different <= 0.9 * _ROWS_SAMPLED:
        different, rows = count(column)
    return different > max(rows // 2, _MANY_VALUES) or different == rows >= _FEWEST_ROWS_JUDGED
