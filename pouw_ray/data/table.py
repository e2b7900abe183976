"""Lines of text cells, whatever format they came from, and how they become numbers."""

from array import array
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import as_number, is_word, quoted, why_no_number
from pouw_ray.errors import InputError

# What pandas and R call the row numbers that they write in front of a table.
_INDEX_NAMES = ("", "Unnamed: 0")
_FEWEST_COUNTED_COLUMNS = 4


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """A file's lines that are not blank. `rest` streams, so a table is read once."""

    path: Path
    first: Line
    rest: Iterator[Line]


@dataclass(frozen=True)
class Body:
    features: NDArray[np.float32]
    targets: list[str]
    line_numbers: Sequence[int]


class Columns:
    """A table whose first line has been told to be a header or data. Positions leave out an index column."""

    def __init__(self, table: Table, expected_names: Collection[str]) -> None:
        cells = [cell.strip() for cell in table.first.cells]
        while not cells[-1]:
            cells.pop()
        has_header = _is_header(cells, expected_names)
        self.path = table.path
        self._first_number = table.first.number
        self._start = 1 if has_header and cells[0] in _INDEX_NAMES else 0
        self._end = len(cells)
        self._lines = table.rest if has_header else chain([table.first], table.rest)
        self.count = self._end - self._start
        self.names = tuple(cells[self._start :]) if has_header else None

    def find(self, name: str) -> int | None:
        """The position of the column with this name, or else of the only one that differs just in case."""
        names = self.names or ()
        if name in names:
            return names.index(name)
        matches = [position for position, other in enumerate(names) if other.casefold() == name.casefold()]
        return matches[0] if len(matches) == 1 else None

    def read(self, features: Sequence[int], target: int | None) -> Body:
        values, line_numbers, targets = array("f"), array("q"), []
        for line in self._lines:
            cells = self._cells_of(line)
            try:
                values.extend([float(cells[position]) for position in features])
            except ValueError:
                position = next(at for at in features if as_number(cells[at].strip()) is None)
                problem = why_no_number(cells[position].strip())
                raise InputError(f"{self._place(line.number, position)}: {problem}") from None
            line_numbers.append(line.number)
            if target is not None:
                targets.append(cells[target].strip())
        if not line_numbers:
            raise InputError(f"{self.path} has a header but no rows; give a file with data in it")
        self._check_names()
        matrix = np.frombuffer(values, np.float32).reshape(len(line_numbers), len(features))
        if not np.isfinite(matrix).all():
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            place = self._place(line_numbers[row], features[column])
            raise InputError(f"{place}: the value is missing, infinite or above 3e38; mend or remove the row")
        return Body(matrix, targets, line_numbers)

    def _cells_of(self, line: Line) -> list[str]:
        if len(line.cells) < self._end or any(map(str.strip, line.cells[self._end :])):
            raise InputError(
                f"{self.path}, line {line.number}: {len(line.cells)} cells, but line {self._first_number} "
                f"fills {self._end}; give every line the same columns, and remove any title or notes"
            )
        return line.cells[self._start : self._end]

    def _check_names(self) -> None:
        for name, uses in Counter(self.names).items():
            if not name or uses > 1:
                problem = f"{uses} columns are called {quoted(name)}" if name else "a column has no name"
                raise InputError(f"{self.path}, line {self._first_number}: {problem}; give each its own name")

    def _place(self, line_number: int, position: int) -> str:
        column = quoted(self.names[position]) if self.names else position + 1
        return f"{self.path}, line {line_number}, column {column}"


def _is_header(cells: list[str], expected_names: Collection[str]) -> bool:
    words = {cell.casefold() for cell in cells if is_word(cell)}
    numbers = [cell for cell in cells if as_number(cell) is not None]
    if words and not numbers and all(is_word(cell) or cell[:1].isalpha() or not cell for cell in cells):
        return True
    # pandas numbers the columns that have no name.
    if len(numbers) >= _FEWEST_COUNTED_COLUMNS and numbers == [str(n) for n in range(len(numbers))]:
        return True
    return any(name.casefold() in words for name in expected_names)
