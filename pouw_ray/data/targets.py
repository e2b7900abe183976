"""A column of targets: classes to tell apart, or quantities to estimate."""

import math
import unicodedata
from collections import Counter
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import count_of, fold, is_date, is_missing_number, list_names, quoted
from pouw_ray.data.column import FLOAT32_MAX, Column
from pouw_ray.data.layout import Kind
from pouw_ray.errors import InputError

# Up to this many different whole numbers are classes. More are classes only if they count up from 0 or 1.
_FEW_CLASSES = 20
_ROWS_PER_COUNTED_CLASS = 10
_TWINS_SHOWN = 5
_OTHER_COLUMN = "name another column with --target"


class Targets:
    """The column to predict, read as classes or as quantities.

    Rows without a target teach nothing, so `encode` passes over them and `is_known` tells which remain.
    """

    def __init__(self, column: Column) -> None:
        self._column, self._source = column, column.table.source
        numbers = column.numbers
        # The values of a column that has several numbers and nothing else. Its cells need no closer look.
        self._quantities = (
            numbers if numbers is not None and np.fmin.reduce(numbers) < np.fmax.reduce(numbers) else None
        )
        if not self.is_known.any():
            raise InputError(f"{self._source}: the target, column {column.name}, is empty; {_OTHER_COLUMN}")
        self._rows = int(self.is_known.sum())
        self.merge_notes: list[str] = []

    @cached_property
    def is_known(self) -> NDArray[np.bool_]:
        if self._quantities is not None and not self._column.options.keep:
            return ~np.isnan(self._quantities)
        return self._column.spread([cell in self._numbers for cell in self._column.counts], np.bool_)

    @property
    def notes(self) -> list[str]:
        notes = self.merge_notes.copy()
        if not self.is_known.all():
            gaps = list(self._column.take(np.flatnonzero(~self.is_known)).counts)
            rows = count_of(len(self._column.values) - self._rows, "row")
            words = [gap for gap in gaps if gap.isalpha() and self._quantities is None]
            advice = f"; if that is a class, give --keep {words[0]}" if words else ""
            notes.append(f"left out {rows} whose target is missing ({list_names(gaps)}){advice}")
        if self._column.unit == "%":
            notes.append("the target's percentages are read as fractions")
        return notes

    def find_labels(self, kind: Kind | None) -> tuple[str, ...] | None:
        """The classes in their order, or None for regression. Without `kind`, it is inferred."""
        if (kind or self._infer_kind()) == "regression":
            return None
        cells = list(self._numbers) if kind else self._merge_twins()
        first_spellings = {self._identity(cell): cell for cell in reversed(cells)}
        labels = tuple(
            unicodedata.normalize("NFC", first_spellings[each]) for each in sorted(first_spellings)
        )
        if len(labels) < 2:
            raise InputError(
                f"{self._source}: every target is {quoted(labels[0])}, so there is nothing to learn; "
                f"{_OTHER_COLUMN}"
            )
        if kind is None:
            self._check_classes(labels)
        return labels

    def encode(self, labels: tuple[str, ...] | None) -> NDArray[np.int32] | NDArray[np.float32]:
        column = self._column
        if labels is None:
            return self._read_quantities()[self.is_known].astype(np.float32)
        classes = {self._identity(label): number for number, label in enumerate(labels)}
        twins = Counter(map(_name_twins, labels))
        lone = {_name_twins(label): at for at, label in enumerate(labels) if twins[_name_twins(label)] == 1}
        numbers = {}
        for cell in self._numbers:
            numbers[cell] = classes.get(self._identity(cell), lone.get(_name_twins(cell)))
            if numbers[cell] is None:
                raise column.refuse(cell, "is not a class of the model; give the training data")
        classified: NDArray[np.int32] = column.spread(
            [numbers.get(cell, 0) for cell in column.counts], np.int32
        )
        return classified[self.is_known]

    def _read_quantities(self) -> NDArray[np.float64]:
        quantities = self._quantities
        if quantities is not None and np.abs(quantities[self.is_known]).max() <= FLOAT32_MAX:
            return quantities
        for cell, number in self._numbers.items():
            if number is None or abs(number) > FLOAT32_MAX:
                problem = "is not a number like the other targets; mend it, or name it with --missing"
                raise self._column.refuse(cell, problem)
        return self._column.spread(
            [self._numbers.get(cell, math.nan) for cell in self._column.counts], np.float64
        )

    @cached_property
    def _numbers(self) -> dict[str, float | None]:
        """Each different cell that is a target, in the order of first use, with its value if it has one."""
        column = self._column
        numbers = {cell: column.read_number(cell) for cell in column.counts if not column.is_missing(cell)}
        words = [cell for cell, number in numbers.items() if number is None]
        are_gaps = all(is_missing_number(word) and not column.is_kept(word) for word in words)
        # A dash is a gap among many numbers, but a class beside a plus.
        if are_gaps and len(numbers) - len(words) > 1:
            return {cell: number for cell, number in numbers.items() if number is not None}
        return numbers

    @cached_property
    def _codes(self) -> dict[str, str]:
        """Classes such as the section 3.10, whose last zero tells them from another one."""
        numbers, spell = self._numbers, self._column.spell_code
        plain = {number for cell, number in numbers.items() if not spell(cell)}
        codes = {cell: spell(cell) or "" for cell, number in numbers.items() if number in plain}
        return {cell: code for cell, code in codes.items() if "." in code}

    def _infer_kind(self) -> Kind:
        column = self._column
        if self._quantities is not None and not column.options.keep:
            numbers, word_count = np.unique(self._quantities[self.is_known]), 0
        else:
            numbers = np.unique([number for number in self._numbers.values() if number is not None])
            word_count = sum(number is None for number in self._numbers.values())
        # A few words among many quantities are mistakes in a regression, and are reported as such.
        if word_count >= len(numbers) or column.position in column.table.declared_categorical:
            return "classification"
        if (numbers % 1).any():
            return "regression"
        is_few = len(numbers) <= min(_FEW_CLASSES, max(self._rows // 2, 2))
        counts_up = numbers[0] in (0, 1) and numbers[-1] - numbers[0] == len(numbers) - 1
        is_counted = counts_up and self._rows >= _ROWS_PER_COUNTED_CLASS * len(numbers)
        return "classification" if is_few or is_counted else "regression"

    def _merge_twins(self) -> list[str]:
        """The cells that name classes. Of those that differ only in case or a full stop, the commonest."""
        groups: dict[str, list[str]] = {}
        for cell in self._numbers:
            groups.setdefault(_name_twins(cell), []).append(cell)
        named = []
        for cells in groups.values():
            if len(set(map(self._identity, cells))) > 1:
                commonest, *others = sorted(cells, key=lambda cell: -self._column.counts[cell])
                self.merge_notes.append(
                    f"{list_names(others)} counts as the class {quoted(commonest)}; --kind classification "
                    "keeps them apart"
                )
                named.append(commonest)
            else:
                named += cells
        del self.merge_notes[_TWINS_SHOWN:]
        return named

    def _check_classes(self, labels: tuple[str, ...]) -> None:
        if len(labels) > max(self._rows // 2, _FEW_CLASSES) or all(map(is_date, labels)):
            raise InputError(
                f"{self._source}: the {len(labels):,} different targets in column {self._column.name} look "
                f"like names or dates, not classes; {_OTHER_COLUMN}, or give --kind classification"
            )

    def _identity(self, label: str) -> tuple[bool, float, str]:
        """Equal for two spellings of one class, such as 1 and 1.0. Numbers sort by value, before words."""
        number = self._column.read_number(label)
        if number is not None:
            return False, number, self._codes.get(label, "")
        is_truth = label.lower() in ("true", "false")
        return True, 0.0, label.lower() if is_truth else " ".join(unicodedata.normalize("NFC", label).split())


def _name_twins(label: str) -> str:
    """Single letters may well be different classes, as in handwriting."""
    return fold(label.strip('"')) if len(label.strip('".')) > 1 else label
