"""A column of targets: classes to tell apart, or quantities to estimate."""

import unicodedata
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import count_of, fold, is_date, is_missing_number, list_names, quoted
from pouw_ray.data.column import Column
from pouw_ray.data.layout import Kind
from pouw_ray.errors import InputError

# Up to this many different whole numbers are classes. More are classes only if they count up from 0 or 1.
_FEW_CLASSES = 20
_ROWS_PER_COUNTED_CLASS = 10
_FLOAT32_MAX = float(np.finfo(np.float32).max)
_OTHER_COLUMN = "name another column with --target"


class Targets:
    """The column to predict, read as classes or as quantities.

    Rows without a target teach nothing, so `encode` passes over them and `is_known` tells which remain.
    """

    def __init__(self, column: Column) -> None:
        self._column, self._source = column, column.table.source
        known = [cell for cell in column.counts if not column.is_missing(cell)]
        numbers = {cell: column.read_number(cell) for cell in known}
        words = [cell for cell, number in numbers.items() if number is None]
        # A dash is a gap among many numbers, but a class beside a plus.
        if all(map(is_missing_number, words)) and len(numbers) - len(words) > 1:
            numbers = {cell: number for cell, number in numbers.items() if number is not None}
        # Each different cell, in the order of first use, with its value if it is a number.
        self._numbers = numbers
        self._rows = sum(map(column.counts.__getitem__, numbers))
        if not numbers:
            raise InputError(f"{self._source}: the target, column {column.name}, is empty; {_OTHER_COLUMN}")

    @cached_property
    def is_known(self) -> NDArray[np.bool_]:
        return np.array([cell in self._numbers for cell in self._column.cells])

    @property
    def notes(self) -> list[str]:
        gaps, notes = [cell for cell in self._column.counts if cell not in self._numbers], []
        if gaps:
            rows = count_of(len(self._column.cells) - self._rows, "row")
            notes.append(f"left out {rows} whose target is missing ({list_names(gaps)})")
        if self._column.unit == "%":
            notes.append("the target's percentages are read as fractions")
        return notes

    def find_labels(self, kind: Kind | None) -> tuple[str, ...] | None:
        """The classes in their order, or None for regression. Without `kind`, it is inferred."""
        if (kind or self._infer_kind()) == "regression":
            return None
        first_spellings = {self._identity(cell): cell for cell in reversed(self._numbers)}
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
        cells = [cell for cell in self._column.cells if cell in self._numbers]
        if labels is None:
            for cell, number in self._numbers.items():
                if number is None or abs(number) > _FLOAT32_MAX:
                    problem = "is not a number like the other targets; mend it, or name it with --missing"
                    raise self._column.refuse(cell, problem)
            return np.array([self._numbers[cell] for cell in cells], np.float32)
        classes = {self._identity(label): number for number, label in enumerate(labels)}
        numbers = {}
        for cell in self._numbers:
            if self._identity(cell) not in classes:
                raise self._column.refuse(cell, "is not a class of the model; give the training data")
            numbers[cell] = classes[self._identity(cell)]
        return np.array([numbers[cell] for cell in cells], np.int32)

    def _infer_kind(self) -> Kind:
        numbers = {number for number in self._numbers.values() if number is not None}
        word_count = sum(number is None for number in self._numbers.values())
        # A few words among many quantities are mistakes in a regression, and are reported as such.
        if word_count >= len(numbers):
            return "classification"
        if not all(number.is_integer() for number in numbers):
            return "regression"
        is_few = len(numbers) <= min(_FEW_CLASSES, max(self._rows // 2, 2))
        counts_up = min(numbers) in (0, 1) and max(numbers) - min(numbers) == len(numbers) - 1
        is_counted = counts_up and self._rows >= _ROWS_PER_COUNTED_CLASS * len(numbers)
        return "classification" if is_few or is_counted else "regression"

    def _check_classes(self, labels: tuple[str, ...]) -> None:
        if len(labels) > max(self._rows // 2, _FEW_CLASSES) or all(map(is_date, labels)):
            raise InputError(
                f"{self._source}: the {len(labels):,} different targets in column {self._column.name} look "
                f"like names or dates, not classes; {_OTHER_COLUMN}, or give --kind classification"
            )
        seen: dict[str, str] = {}
        for label in labels:
            twin = seen.setdefault(fold(label), label)
            # Single letters may well be different classes, as in handwriting.
            if twin != label and len(label) > 1:
                cells = [cell for cell in self._numbers if fold(cell) == fold(label)]
                rarer, *_, commoner = sorted(cells, key=self._column.counts.__getitem__)
                raise self._column.refuse(
                    rarer,
                    f"looks like the class {quoted(commoner)}; spell them one way, or keep them apart with "
                    "--kind classification",
                )

    def _identity(self, label: str) -> tuple[bool, float, str]:
        """Equal for two spellings of one class, such as 1 and 1.0. Numbers sort by value, before words."""
        number = self._column.read_number(label)
        if number is not None:
            return False, number, ""
        is_truth = label.lower() in ("true", "false")
        return True, 0.0, label.lower() if is_truth else " ".join(unicodedata.normalize("NFC", label).split())
