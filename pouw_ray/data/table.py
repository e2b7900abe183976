"""A table by columns, whatever format it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from pouw_ray.data.cells import fold, list_names, quoted
from pouw_ray.errors import InputError

# Text, or numbers from a format that has types. NaN is a missing number.
Values = list[str] | NDArray[Any]

# What pandas and R call the row numbers that they write beside a table.
_INDEX_NAMES = ("Unnamed: 0", "Unnamed: 0.1", "__index_level_0__")


@dataclass(frozen=True)
class RawTable:
    """A table as its file holds it: columns of text or numbers, whose meaning is not yet decided."""

    # What messages call the table.
    source: str
    names: tuple[str, ...] | None
    # Each unpacks one column, so that only one at a time takes the room of Python strings.
    columns: Sequence[Callable[[], Values]]
    # Where each row stands in the source, from 1, and what the user calls such a place.
    row_numbers: Sequence[int]
    row_word: str = "row"
    # What hints at decimal commas.
    has_semicolons: bool = False
    may_hold_commas: bool = True
    # The positions of the columns whose type in a data frame is categorical.
    declared_categorical: frozenset[int] = frozenset()
    is_header_assumed_absent: bool = False
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.row_numbers or not self.columns:
            raise InputError(f"{self.source} has no rows of data; give a table with data in it")

    def find(self, name: str) -> int | None:
        """The position of the column with this name, or else of the one that is just spelled otherwise."""
        matches = self._positions.get(fold(name), [])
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
        """Whether a column holds the row numbers that pandas or R wrote beside the table."""
        if self.names is None:
            return False
        return self.names[position] in _INDEX_NAMES or (position, self.names[position]) == (0, "")

    def name_column(self, position: int) -> str:
        """A column as messages name it and options take it: by its name, or else by its number from 1."""
        return quoted(self.names[position]) if self.names and self.names[position] else str(position + 1)

    def name_row(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.row_numbers[row]}"

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names or ()):
            positions.setdefault(fold(name), []).append(position)
        return positions
