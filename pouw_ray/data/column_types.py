"""Tell what a column holds: numbers, categories, or nothing that a model could learn from."""

import re
from collections import Counter
from itertools import islice

import numpy as np

from pouw_ray.data.cells import is_date
from pouw_ray.data.column import Column
from pouw_ray.data.layout import ColumnEncoding

MAX_CATEGORIES = 64
MAX_NAMED_CATEGORIES = 1024
# Up to this many different values, such as 1, 2 and 3+, may mix numbers with words.
_FEW_VALUES = 12
_MANY_VALUES = 20
_FEWEST_ROWS_JUDGED = 10
_CELLS_JUDGED = 100
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid)|id[\W_].*|index|idx|row|row.?(no|num|number)|no\.|#)|.*[a-z]I[dD]"
)

EMPTY, ONE_VALUE, DATES = "no values", "only one value", "dates or times"
IDENTIFIERS, FREE_TEXT = "identifiers", "names or free text"


def infer_encoding(column: Column, name: str) -> ColumnEncoding | str:
    """How to encode the column, or else what it holds that is a reason to leave it out."""
    numbers = column.plain_numbers
    if np.isnan(numbers).all() if numbers is not None else all(map(column.is_missing, column.counts)):
        return EMPTY
    if is_id_name(name) and (numbers is None or not (numbers % 1 > 0).any()):
        return IDENTIFIERS if _is_mostly_unique(column) else list_categories(column, MAX_CATEGORIES)
    if numbers is not None:
        return ColumnEncoding()
    first = list(islice(column.amounts, _CELLS_JUDGED))
    if 2 * sum(map(is_date, first)) > len(first):
        return DATES
    if _holds_numbers(column):
        return ColumnEncoding(unit=column.unit)
    if _is_mostly_unique(column):
        return FREE_TEXT
    encoding = list_categories(column, MAX_CATEGORIES)
    return encoding if encoding.width > 1 else ONE_VALUE


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(name) is not None


def list_categories(column: Column, most: int) -> ColumnEncoding:
    """The commonest categories, in an order that does not depend on that of the rows."""
    uses: Counter[str] = Counter()
    for cell, count in column.counts.items():
        uses[column.name_category(cell)] += count
    commonest = sorted(uses, key=lambda category: (-uses[category], category))[:most]
    return ColumnEncoding(tuple(sorted(commonest)))


def _holds_numbers(column: Column) -> bool:
    """Whether a column is numeric.

    A few words among its numbers are refused, since as categories the numbers would lose their order.
    """
    amounts = column.amounts
    numbers = [amount.value for amount in amounts.values() if amount]
    words = len(amounts) - len(numbers)
    if len(numbers) <= words or words > max(_MANY_VALUES, len(amounts) // 10):
        return False
    strays = [cell for cell, amount in amounts.items() if amount is None or amount.unit != column.unit]
    if not strays:
        return True
    are_codes = len(amounts) <= _FEW_VALUES and all(number.is_integer() for number in numbers)
    if are_codes and all(column.counts[cell] > 1 for cell in strays):
        return False
    raise column.refuse_number(strays[0], ", or name the column with --categorical or --ignore")


def _is_mostly_unique(column: Column) -> bool:
    counts = [count for cell, count in column.counts.items() if not column.is_missing(cell)]
    rows = sum(counts)
    return len(counts) > max(rows // 2, _MANY_VALUES) or len(counts) == rows >= _FEWEST_ROWS_JUDGED
