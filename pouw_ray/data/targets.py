"""A column of targets: classes to tell apart, or quantities to estimate."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import as_number, is_dressed_number, is_missing, quoted, why_no_number
from pouw_ray.data.layout import Kind
from pouw_ray.errors import InputError

# Up to this many different whole numbers are classes. More are classes only if they count up from 0 or 1.
_FEW_CLASSES = 20
_ROWS_PER_COUNTED_CLASS = 10
_FLOAT32_MAX = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Targets:
    """One cell for each row. `place` names a row, counted from 0, as the user would find it."""

    cells: Sequence[str]
    source: str
    place: Callable[[int], str]

    @cached_property
    def _numbers(self) -> dict[str, float | None]:
        """Each different cell, in the order of first use, with its value if it is a number."""
        return {cell: as_number(cell) for cell in dict.fromkeys(self.cells)}

    def find_labels(self, kind: Kind | None) -> tuple[str, ...] | None:
        """The classes in their order, or None for regression. Without `kind`, it is inferred."""
        for cell in self._numbers:
            if is_missing(cell) or (kind is None and is_dressed_number(cell)):
                raise self._refusal(cell, f"in the target, {why_no_number(cell)}")
        if (kind or self._infer_kind()) == "regression":
            return None
        first_spellings = {_identity(cell): cell for cell in reversed(self._numbers)}
        labels = tuple(first_spellings[identity] for identity in sorted(first_spellings))
        if len(labels) < 2:
            raise InputError(
                f"{self.source}: every target is {quoted(labels[0])}, so there is nothing to learn; "
                "name another column with --target"
            )
        if kind is None:
            self._check_classes(labels)
        return labels

    def encode(self, labels: tuple[str, ...] | None) -> NDArray[np.int32] | NDArray[np.float32]:
        if labels is None:
            return self._encode_quantities()
        classes = {_identity(label): number for number, label in enumerate(labels)}
        numbers = {}
        for cell in self._numbers:
            if _identity(cell) not in classes:
                raise self._refusal(cell, f"the model has no class {quoted(cell)}; give the training data")
            numbers[cell] = classes[_identity(cell)]
        return np.array([numbers[cell] for cell in self.cells], np.int32)

    def _encode_quantities(self) -> NDArray[np.float32]:
        for cell, number in self._numbers.items():
            if number is None or abs(number) > _FLOAT32_MAX:
                problem = f"the target {quoted(cell)} is not a number below 3e38; mend or remove the row"
                raise self._refusal(cell, problem)
        return np.array([self._numbers[cell] for cell in self.cells], np.float32)

    def _infer_kind(self) -> Kind:
        numbers = {number for number in self._numbers.values() if number is not None}
        word_count = sum(number is None for number in self._numbers.values())
        # A few words among many quantities are mistakes in a regression, and are reported as such.
        if word_count >= len(numbers):
            return "classification"
        if not all(number.is_integer() for number in numbers):
            return "regression"
        is_few = len(numbers) <= min(_FEW_CLASSES, max(len(self.cells) // 2, 2))
        counts_up = min(numbers) in (0, 1) and max(numbers) - min(numbers) == len(numbers) - 1
        is_counted = counts_up and len(self.cells) >= _ROWS_PER_COUNTED_CLASS * len(numbers)
        return "classification" if is_few or is_counted else "regression"

    def _check_classes(self, labels: tuple[str, ...]) -> None:
        if len(labels) > max(len(self.cells) // 2, _FEW_CLASSES):
            raise InputError(
                f"{self.source}: {len(self.cells):,} rows have {len(labels):,} different targets, which "
                "look like names, not classes; name another column with --target"
            )
        seen: dict[str, str] = {}
        for label in labels:
            plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
            twin = seen.setdefault(" ".join(plain.split()), label)
            # Single letters may well be different classes, as in handwriting.
            if twin != label and len(label) > 1:
                rarer = min(twin, label, key=self.cells.count)
                problem = f"the classes {quoted(twin)} and {quoted(label)} look alike; spell them one way"
                raise self._refusal(rarer, problem)

    def _refusal(self, cell: str, problem: str) -> InputError:
        return InputError(f"{self.place(self.cells.index(cell))}: {problem}")


def _identity(label: str) -> tuple[bool, float, str]:
    """Equal for two spellings of one class, such as 1 and 1.0. Numbers sort by value, and before words."""
    number = as_number(label)
    return (True, 0.0, unicodedata.normalize("NFC", label)) if number is None else (False, number, "")
