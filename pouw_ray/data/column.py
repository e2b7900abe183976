"""One column of a table, read as numbers or as categories."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.amounts import Amount, is_scaled, name_unit, read_amount
from pouw_ray.data.cells import GAPS, as_number, fold, is_missing, is_missing_number, quoted, spell_number
from pouw_ray.data.options import Mark, ReadingOptions
from pouw_ray.data.strings import Strings
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

FLOAT32_MAX = float(np.finfo(np.float32).max)
_CELLS_JUDGED = 200
_AFFIXES = re.compile(r"-?([A-Z$€£¥₹ ]*)[\d.,]+([ %$€£°/a-zA-Z]*)")
_LEADING_ZERO = re.compile(r"0\d+")


class Column:
    """One column of a raw table, with the ways to read its cells as numbers or as categories.

    Arrow converts a column of numbers that are all written alike. In any other, Python reads each
    different cell once.
    """

    def __init__(self, table: RawTable, position: int, options: ReadingOptions) -> None:
        self.table, self.position, self.options = table, position, options
        self.name = table.name_column(position)
        self.values = table.read(position)
        self._mark: Mark = (options.decimal if isinstance(self.values, Strings) else None) or "."
        self._missing_texts = {text.casefold() for text in options.missing}
        self._kept_texts = {text.casefold() for text in options.keep}
        amounts = (self._read_amount(text, ".") or self._read_amount(text, ",") for text in options.missing)
        self._missing_values = [amount.value for amount in amounts if amount]

    def take(self, rows: NDArray[Any]) -> "Column":
        """The column of just these rows, which must not be none."""
        values, numbers = self.values.take(rows), np.asarray(self.table.row_numbers)[rows]
        table = RawTable(self.table.source, None, [lambda: values], numbers, self.table.row_word)
        return type(self)(table, 0, self.options)

    @cached_property
    def counts(self) -> dict[str, int]:
        """How often each different cell occurs, in the order of first use."""
        cells, codes = self._factors
        return dict(zip(cells, np.bincount(codes, minlength=len(cells)).tolist(), strict=True))

    def spread(self, values: Sequence[Any], dtype: type[np.generic]) -> NDArray[Any]:
        """From a value for each cell of `counts` to one for each row."""
        spread: NDArray[Any] = np.array(values, dtype)[self._factors[1]]
        return spread

    def get_cell(self, row: int) -> str:
        cells, codes = self._factors
        return cells[int(codes[row])]

    @cached_property
    def numbers(self) -> NDArray[np.float64] | None:
        """The fast path: the values if all cells are gaps or numbers in one form, and otherwise None."""
        numbers = (
            self._convert(self.values) if isinstance(self.values, Strings) else self.values.astype(np.float64)
        )
        if numbers is None:
            return None
        if self._missing_values:
            numbers[np.isin(numbers, self._missing_values)] = np.nan
        return None if np.isinf(numbers).any() else numbers

    @cached_property
    def amounts(self) -> dict[str, Amount | None]:
        """What each different cell comes to, apart from those that stand for a missing number."""
        cells = (cell for cell in self.counts if not is_missing_number(cell))
        amounts = {cell: self._read_amount(cell, self._mark) for cell in cells}
        return {cell: each for cell, each in amounts.items() if not self._is_declared_missing(cell, each)}

    @cached_property
    def unit(self) -> str:
        """The unit that most of the column's different numbers have."""
        if self.numbers is not None:
            return self._first_amount[1].unit if self._first_amount else ""
        units = Counter(amount.unit for amount in self.amounts.values() if amount)
        return max(units, key=units.__getitem__, default="")

    def has_unit(self, amount: Amount, unit: str) -> bool:
        return amount.unit == unit or name_unit(amount.unit) == name_unit(unit) or amount == (0, "")

    def read_number(self, cell: str) -> float | None:
        amount = self._read_amount(cell, self._mark)
        return amount.value if amount and self.has_unit(amount, self.unit) else None

    def is_missing(self, cell: str) -> bool:
        amount = self._read_amount(cell, self._mark) if self._missing_values else None
        is_gap = is_missing(cell) and not self.is_kept(cell)
        return is_gap or self._is_declared_missing(cell, amount)

    def is_kept(self, cell: str) -> bool:
        return cell.casefold() in self._kept_texts

    def name_category(self, cell: str) -> str:
        """One name for all spellings of a category. Missing values are the category with the empty name."""
        if self.is_missing(cell):
            return ""
        number = as_number(cell.replace(self._mark, "."))
        return spell_number(number) if number is not None and abs(number) < 1 << 53 else fold(cell)

    def spell_code(self, cell: str) -> str | None:
        """The spelling of a number whose zeros may matter, as in the postcode 00412 or the section 3.10."""
        text = cell.replace(self._mark, ".")
        is_padded = text.endswith("0") and re.fullmatch(r"\d+\.\d*[1-9]0+", text)
        return text if is_padded or _LEADING_ZERO.fullmatch(text) else None

    def estimate_numbers(self) -> NDArray[np.float64]:
        """Whatever numbers the column has, in any unit, and NaN for the rest."""
        if self.numbers is not None:
            return self.numbers
        amounts = map(self.amounts.get, self.counts)
        return self.spread([amount.value if amount else math.nan for amount in amounts], np.float64)

    def find_bare_rows(self) -> NDArray[np.bool_]:
        """Which rows have a number without a unit."""
        if self.numbers is not None:
            return ~np.isnan(self.numbers) & (not self.unit)
        amounts = map(self.amounts.get, self.counts)
        return self.spread([amount is not None and not amount.unit for amount in amounts], np.bool_)

    def read_numbers(self, unit: str) -> NDArray[np.float64]:
        """The column as numbers that fit float32, with NaN where one is missing.

        A number may leave the unit out, but may not have another.
        """
        if self.numbers is None or self.unit not in ("", unit):
            for cell, amount in self.amounts.items():
                if amount is None or (amount.unit and not self.has_unit(amount, unit)):
                    raise self.refuse_number(cell)
        numbers = self.estimate_numbers()
        if np.fmax.reduce(numbers) > FLOAT32_MAX or np.fmin.reduce(numbers) < -FLOAT32_MAX:
            cell = self.get_cell(int((np.abs(numbers) > FLOAT32_MAX).argmax()))
            raise self.refuse(cell, "is above 3e38; mend it, or name it with --missing")
        return numbers

    def refuse_number(self, cell: str, more_advice: str = "") -> InputError:
        if self.amounts[cell] is not None:
            return self.refuse(
                cell, f"has another unit than the column's other numbers; convert it{more_advice}"
            )
        if self._read_amount(cell, "," if self._mark == "." else "."):
            return self.refuse(
                cell, f"is not a number with {self._mark!r} for decimals; mend it, or see --decimal"
            )
        return self.refuse(cell, f"is not a number; mend it, or name it with --missing{more_advice}")

    def refuse(self, cell: str, problem: str) -> InputError:
        cells, codes = self._factors
        row = self.table.name_row(int((codes == cells.index(cell)).argmax()))
        return InputError(f"{row}, column {self.name}: {quoted(cell)} {problem}")

    @cached_property
    def _factors(self) -> tuple[list[str], NDArray[Any]]:
        """The different cells in the order of first use, and for each row which of them it holds."""
        if isinstance(self.values, Strings):
            written, codes = self.values.factorize()
        else:
            # By their bits, since 0 and -0 are spelled apart.
            values = self.values.astype(np.float64) if self.values.dtype.kind == "f" else self.values
            bits, codes = np.unique(values.view(f"u{values.itemsize}"), return_inverse=True)
            written = list(map(spell_number, bits.view(values.dtype).tolist()))
        first_rows = np.full(len(written), len(codes))
        np.minimum.at(first_rows, codes, np.arange(len(codes)))
        cells: dict[str, int] = {}
        renumbered = np.empty(len(written), np.int32)
        for code in np.argsort(first_rows).tolist():
            renumbered[code] = cells.setdefault(written[code].strip(), len(cells))
        return list(cells), renumbered[codes]

    @cached_property
    def _first_amount(self) -> tuple[str, Amount] | None:
        """The first cell that is no gap, if it is a number."""
        if not isinstance(self.values, Strings):
            return None

        def find_first(cells: Iterable[str]) -> str | None:
            known = (cell for cell in cells if not is_missing_number(cell))
            return next((cell for cell in known if cell.casefold() not in self._missing_texts), None)

        first = find_first(map(str.strip, self.values.head(_CELLS_JUDGED))) or find_first(self.counts)
        amount = self._read_amount(first, self._mark) if first else None
        return (first, amount) if first and amount else None

    def _convert(self, cells: Strings) -> NDArray[np.float64] | None:
        if self._first_amount is None:
            return None
        first, amount = self._first_amount
        gaps = [*GAPS, *self.options.missing]
        numbers = None if amount.unit else cells.convert(self._mark, gaps)
        if numbers is None and not is_scaled(first) and (affixes := _AFFIXES.fullmatch(first)):
            numbers = cells.convert(self._mark, gaps, (affixes[1], affixes[2]))
        return numbers / 100 if numbers is not None and amount.unit == "%" else numbers

    def _read_amount(self, cell: str, mark: Mark) -> Amount | None:
        return read_amount(cell, mark)

    def _is_declared_missing(self, cell: str, amount: Amount | None) -> bool:
        return cell.casefold() in self._missing_texts or bool(amount and amount.value in self._missing_values)
