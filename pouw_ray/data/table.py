"""A table by columns, whatever format it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import fold, list_names, quoted, spell_number
from pouw_ray.data.strings import Strings
from pouw_ray.errors import InputError

# Text, or numbers from a format that has types. NaN is a missing number.
Values = Strings | list[str] | NDArray[Any]

# What pandas and R call the row numbers that they write beside a table.
_INDEX_NAMES = ("Unnamed: 0", "Unnamed: 0.1", "__index_level_0__")


@dataclass(frozen=True)
class RawTable:
    """A table as its file holds it: columns of text or numbers, whose meaning is not yet decided."""

    # What messages call the table.
    source: str
    names: tuple[str, ...] | None
    # Each gives one column, which is made only when it is needed.
    columns: Sequence[Callable[[], Values]]
    # Where each row stands in the source, from 1, and what the user calls such a place.
    row_numbers: Sequence[int] | NDArray[np.int64]
    row_word: str = "row"
    # What hints at decimal commas.
    delimiter: str | None = None
    may_hold_commas: bool = True
    # The positions of the columns that the format declares as categories, as a data frame's index, and as
    # fractions to be shown as percentages.
    declared_categorical: frozenset[int] = frozenset()
    declared_index: frozenset[int] = frozenset()
    declared_percent: frozenset[int] = frozenset()
    # Where the format keeps its target, if not in the last column.
    target_position: int | None = None
    is_header_assumed_absent: bool = False
    is_json: bool = False
    code_page: str | None = None
    notes: tuple[str, ...] = ()
    # Notes on the lines that look like rows but are not, and the empty lines between rows.
    omissions: tuple[str, ...] = ()
    blank_lines: Sequence[int] = ()

    def __post_init__(self) -> None:
        if not len(self.row_numbers) or not self.columns:
            raise InputError(f"{self.source} has no rows of data; give a table with data in it")

    def read(self, position: int) -> Strings | NDArray[Any]:
        values = self.columns[position]()
        return Strings.of(values) if isinstance(values, list) else values

    def list_cells(self, position: int) -> list[str]:
        values = self.columns[position]()
        if isinstance(values, list):
            return values
        return values.tolist() if isinstance(values, Strings) else list(map(spell_number, values.tolist()))

    def take(self, rows: NDArray[Any]) -> "RawTable":
        """The table of just these rows."""
        columns = [partial(self._take, position, rows) for position in range(len(self.columns))]
        return replace(self, columns=columns, row_numbers=np.asarray(self.row_numbers)[rows])

    def find(self, name: str) -> int | None:
        """The position of the column with this name, or else of the one that is just spelled otherwise."""
        # The header may have been written as a comment, and then its first name has lost the mark.
        matches = self._positions.get(fold(name)) or self._positions.get(fold(name.removeprefix("# ")), [])
        exact = [at for at in matches if self.names and self.names[at] == name]
        if len(exact or matches) > 1:
            raise InputError(
                f"{self.source}: {len(exact or matches)} columns are called {quoted(name)}; "
                "give each its own name, or leave one out by its number with --ignore"
            )
        return next(iter(exact or matches), None)

    def choose(self, name: str, option: str) -> int:
        """The position of the column that the user named, or numbered from 1."""
        position, count = self.find(name), len(self.columns)
        if position is not None:
            return position
        if name.isdecimal() and len(name) < 10 and 1 <= int(name) <= count:
            return int(name) - 1
        if self.names is None:
            raise InputError(
                f"{self.source} has no header with {quoted(name)} in it; "
                f"give {option} as a column number from 1 to {count}"
            )
        close = get_close_matches(name, self.names, n=1)
        advice = f"did you mean {quoted(close[0])}?" if close else f"choose from {list_names(self.names)}"
        raise InputError(f"{self.source} has no column {quoted(name)} for {option}; {advice}")

    def is_index(self, position: int) -> bool:
        """Whether a column holds the row numbers or names that pandas or R wrote beside the table."""
        if self.names is None or position in self.declared_index:
            return position in self.declared_index
        return self.names[position] in _INDEX_NAMES or (position, self.names[position]) == (0, "")

    def name_column(self, position: int) -> str:
        """A column as messages name it and options take it: by its name, or else by its number from 1."""
        return quoted(self.names[position]) if self.names and self.names[position] else str(position + 1)

    def list_warnings(self) -> list[str]:
        """What to know of a file of questions, whose rows line up with the predictions only by order."""
        lines = list_names([str(number) for number in self.blank_lines], str)
        blank = f"there is no prediction for an empty {self.row_word} ({self.row_word} {lines})"
        guess = f"the text is read as {self.code_page}; if that is wrong, give --encoding"
        return [*[guess] * bool(self.code_page), *self.omissions, *[blank] * bool(lines)]

    def name_row(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.row_numbers[row]}"

    def _take(self, position: int, rows: NDArray[Any]) -> Values:
        return self.read(position).take(rows)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names or ()):
            positions.setdefault(fold(name), []).append(position)
        return positions
