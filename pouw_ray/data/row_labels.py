"""The first columns of a table, where they label its rows: a frame's index, or the names of groups."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

from pouw_ray.data.header import is_word
from pouw_ray.data.strings import Strings
from pouw_ray.data.table import RawTable

# What pandas, R and readr call row names that they wrote without a name and then read again.
_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+|row[._]?names", re.IGNORECASE)
_FEWEST_ROWS, _ROWS_JUDGED = 10, 2_000


def declare_index(table: RawTable, header: Sequence[str]) -> RawTable:
    """An index of several levels fills several columns. `header` has the names as they are written."""
    levels = []
    # A feature and a target must remain.
    for at, name in enumerate(header[: max(len(table.columns) - 2, 0)]):
        # An empty column is a worksheet's margin.
        if not _INDEX_NAME.fullmatch(name.strip()) or not _list_head(table, at, 1)[0]:
            break
        levels.append(at)
    return replace(table, declared_index=frozenset(at for at in levels if not table.is_index(at)))


def fill_groups(table: RawTable) -> RawTable:
    """A pivot table, or merged cells saved as CSV, names each group of rows only in its first."""
    if len(table.row_numbers) < _FEWEST_ROWS or not _names_groups(_list_head(table, 0, _ROWS_JUDGED)):
        return table
    columns, names = list(table.columns), []
    outer = [""] * len(table.row_numbers)
    for at in range(len(columns) - 1):
        cells = [cell.strip() for cell in table.list_cells(at)]
        if at and not _names_subgroups(cells, outer):
            break
        filled = Strings.of(accumulate(cells, lambda above, cell: cell or above))
        columns[at], outer = partial([filled].__getitem__, 0), cells
        names.append(table.name_column(at))
    note = f"an empty cell counts as the name of a group above it, in column {', '.join(names)}"
    return replace(table, columns=columns, omissions=(*table.omissions, note))


def _names_subgroups(cells: list[str], outer: list[str]) -> bool:
    """Each group begins with a subgroup, and has none twice."""
    groups = accumulate(map(int, map(bool, outer)))
    names = [(group, cell) for group, cell in zip(groups, cells, strict=True) if cell]
    begins = all(cell for cell, name in zip(cells, outer, strict=True) if name)
    is_sparse = len(set(names)) == len(names) <= len(cells) // 2
    return begins and is_sparse and all(is_word(cell) for _, cell in names)


def _names_groups(cells: list[str]) -> bool:
    """Categories with gaps would come again, and occasional remarks would hardly begin in the first row."""
    names = list(filter(None, cells))
    is_sparse = bool(cells[0]) and 1 < len(names) <= len(cells) // 2
    return is_sparse and len(set(names)) == len(names) and all(map(is_word, names))


def _list_head(table: RawTable, position: int, count: int) -> list[str]:
    values = table.read(position)
    assert isinstance(values, Strings)
    return [cell.strip() for cell in values.head(count)]
