"""One column of a table, read as numbers or as categories."""

import math
import re
from collections import Counter
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.amounts import Amount, read_amount
from pouw_ray.data.cells import as_number, fold, is_missing, is_missing_number, quoted, spell_number
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE {mark}]") for mark in ".,"}
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Column:
    """One column of a raw table, with the ways to read its cells as numbers or as categories."""

    def __init__(self, table: RawTable, position: int, options: ReadingOptions) -> None:
        self.table, self.position = table, position
        self.name = table.name_column(position)
        self._values = table.columns[position]()
        self._mark = (options.decimal if isinstance(self._values, list) else None) or "."
        self._missing_texts = {text.casefold() for text in options.missing}
        amounts = (read_amount(text, ".") or read_amount(text, ",") for text in options.missing)
        self._missing_values = [amount.value for amount in amounts if amount]

    @cached_property
    def cells(self) -> list[str]:
        if isinstance(self._values, list):
            return list(map(str.strip, self._values))
        return list(map(spell_number, self._values.tolist()))

    @cached_property
    def counts(self) -> Counter[str]:
        """How often each different cell occurs, in the order of first use."""
        return Counter(self.cells)

    @cached_property
    def plain_numbers(self) -> NDArray[np.float64] | None:
        """The fast path: the values if all cells are unadorned numbers or blank, and otherwise None."""
        if isinstance(self._values, list):
            if _NOT_PLAIN[self._mark].search("".join(self._values)):
                return None
            cells = self._values if self._mark == "." else [cell.replace(",", ".") for cell in self._values]
            try:
                numbers = np.array([cell or "nan" for cell in cells] if "" in cells else cells, np.float64)
            except ValueError:
                return None
        else:
            numbers = self._values.astype(np.float64)
        numbers[np.isin(numbers, self._missing_values)] = np.nan
        return None if np.isinf(numbers).any() else numbers

    @cached_property
    def amounts(self) -> dict[str, Amount | None]:
        """What each different cell comes to, apart from those that stand for a missing number."""
        amounts = {cell: read_amount(cell, self._mark) for cell in self.counts if not is_missing_number(cell)}
        return {cell: each for cell, each in amounts.items() if not self._is_declared_missing(cell, each)}

    @cached_property
    def unit(self) -> str:
        """The unit that most of the column's different numbers have."""
        if self.plain_numbers is not None:
            return ""
        units = Counter(amount.unit for amount in self.amounts.values() if amount)
        return max(units, key=units.__getitem__, default="")

    def read_number(self, cell: str) -> float | None:
        amount = read_amount(cell, self._mark)
        return amount.value if amount and amount.unit == self.unit else None

    def is_missing(self, cell: str) -> bool:
        amount = read_amount(cell, self._mark) if self._missing_values else None
        return is_missing(cell) or self._is_declared_missing(cell, amount)

    def name_category(self, cell: str) -> str:
        """One name for all spellings of a category. Missing values are the category with the empty name."""
        if self.is_missing(cell):
            return ""
        number = as_number(cell.replace(self._mark, "."))
        return spell_number(number) if number is not None and abs(number) < 1 << 53 else fold(cell)

    def read_numbers(self, unit: str) -> NDArray[np.float32]:
        """The column as numbers, with NaN where one is missing.

        A number may leave the unit out, but may not have another.
        """
        numbers = self.plain_numbers
        if numbers is None:
            values = {}
            for cell, amount in self.amounts.items():
                if amount is None or amount.unit not in ("", unit):
                    raise self.refuse_number(cell)
                values[cell] = amount.value
            numbers = np.array([values.get(cell, math.nan) for cell in self.cells])
        is_huge = np.abs(numbers) > _FLOAT32_MAX
        if is_huge.any():
            raise self.refuse(
                self.cells[is_huge.argmax()], "is above 3e38; mend it, or name it with --missing"
            )
        return numbers.astype(np.float32)

    def refuse_number(self, cell: str, more_advice: str = "") -> InputError:
        if self.amounts[cell] is not None:
            return self.refuse(
                cell, f"has another unit than the column's other numbers; convert it{more_advice}"
            )
        if read_amount(cell, "," if self._mark == "." else "."):
            return self.refuse(
                cell, f"is not a number with {self._mark!r} for decimals; mend it, or see --decimal"
            )
        return self.refuse(cell, f"is not a number; mend it, or name it with --missing{more_advice}")

    def refuse(self, cell: str, problem: str) -> InputError:
        row = self.table.name_row(self.cells.index(cell))
        return InputError(f"{row}, column {self.name}: {quoted(cell)} {problem}")

    def _is_declared_missing(self, cell: str, amount: Amount | None) -> bool:
        return cell.casefold() in self._missing_texts or bool(amount and amount.value in self._missing_values)
