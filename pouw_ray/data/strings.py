"""A column of text in Arrow's memory, where a million cells are searched or converted without Python.

Arrays cross over as buffers, because pyarrow's own conversions import pandas wherever it is installed.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.options import Mark

# Arrow is slow to fail, so it first tries a few cells.
_CELLS_TRIED = 200
_CELLS_SEARCHED_FIRST = 4_096


class Strings:
    """The cells of one column. With `codes`, `array` has each different cell once, and they point into it."""

    def __init__(self, array: Any, codes: NDArray[np.int64] | None = None) -> None:
        self._array, self._codes = array, codes

    @classmethod
    def of(cls, cells: Iterable[str]) -> Self:
        """A long text that many rows repeat is held once."""
        words: dict[str, int] = {}
        codes = np.fromiter((words.setdefault(cell, len(words)) for cell in cells), np.int64)
        return cls(_to_arrow(list(words)), codes)

    def __len__(self) -> int:
        return len(self._array if self._codes is None else self._codes)

    def tolist(self) -> list[str]:
        words: list[str] = self._array.to_pylist()
        return words if self._codes is None else [words[code] for code in self._codes.tolist()]

    def take(self, rows: NDArray[Any]) -> "Strings":
        if self._codes is not None:
            used, codes = np.unique(self._codes[rows], return_inverse=True)
            return Strings(_take(self._array, used), codes)
        return Strings(_take(self._array, rows))

    def head(self, count: int) -> list[str]:
        return self.take(np.arange(min(count, len(self)))).tolist()

    def extend(self, cells: Sequence[str]) -> "Strings":
        import pyarrow

        if self._codes is not None:
            return Strings.of([*self.tolist(), *cells])
        more = _to_arrow(cells).cast(self._array.type)
        return Strings(pyarrow.chunked_array([*self._array.chunks, *more.chunks]))

    def factorize(self) -> tuple[list[str], NDArray[Any]]:
        """The different cells, and for each row which of them it holds."""
        if self._codes is not None:
            return self._array.to_pylist(), self._codes
        chunks = self._array.dictionary_encode().chunks
        return chunks[-1].dictionary.to_pylist(), _to_numpy([chunk.indices for chunk in chunks], np.int32)

    def match(self, pattern: str) -> NDArray[np.bool_]:
        """Which cells hold the pattern, which is in the syntax of RE2."""
        from pyarrow import compute

        return self._spread(_to_mask(compute.match_substring_regex(self._array, pattern)))

    def find_first(self, pattern: str, count: int) -> list[str]:
        """The first so many cells that hold the pattern. The whole column is searched only if need be."""
        start = self.take(np.arange(min(_CELLS_SEARCHED_FIRST, len(self))))
        rows = np.flatnonzero(start.match(pattern))
        if len(rows) < count and len(start) < len(self):
            rows = np.flatnonzero(self.match(pattern))
        return self.take(rows[:count]).tolist()

    def equal(self, text: str) -> NDArray[np.bool_]:
        """Which cells are this text, apart from spaces around it."""
        from pyarrow import compute

        trimmed = compute.utf8_trim_whitespace(self._array)
        return self._spread(_to_mask(compute.equal(trimmed, _to_arrow([text]).cast(trimmed.type)[0])))

    def count_line_ends(self) -> NDArray[np.int64]:
        from pyarrow import compute

        return self._spread(
            _to_numpy(compute.count_substring(self._array, "\n").cast("int64").chunks, np.int64)
        )

    def convert(
        self, mark: Mark, gaps: Sequence[str], affixes: tuple[str, str] | None = None
    ) -> NDArray[np.float64] | None:
        """The numbers, with NaN for `gaps`, or None if any cell is something else.

        With `affixes`, every number stands between those two texts, and its thousands may be grouped.
        """
        from pyarrow import compute

        is_plain = mark == "." and affixes is None and _cast(self._array.slice(0, _CELLS_TRIED)) is not None
        numbers = _cast(self._array) if is_plain else None
        if numbers is None:
            array = compute.utf8_trim_whitespace(self._array)
            listed = _to_arrow(["nan", *gaps]).cast(array.type).chunk(0)
            is_gap = compute.is_in(array, listed)
            bare = _undress(array, is_gap, mark, affixes)
            numbers = None if bare is None else _cast(compute.if_else(is_gap, listed[0], bare))
        return None if numbers is None else self._spread(numbers)

    def _spread(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self._codes is None else values[self._codes]


def _undress(array: Any, is_gap: Any, mark: Mark, affixes: tuple[str, str] | None) -> Any:
    """The cells as Arrow reads numbers: bare, and with a decimal point. None if one has another form."""
    from pyarrow import compute

    group = "," if mark == "." else "."
    if affixes is None and mark == ".":
        return array
    form = r"^[^.]*$"
    if affixes is not None:
        digits = rf"(\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{mark}]\d+)?"
        form = rf"^-?\Q{affixes[0]}\E{digits}\Q{affixes[1]}\E$"
    if not _to_mask(compute.or_(is_gap, compute.match_substring_regex(array, form))).all():
        return None
    for text in filter(None, (*affixes, group) if affixes else ()):
        array = compute.replace_substring(array, text, "")
    return array if mark == "." else compute.replace_substring(array, ",", ".")


def _cast(array: Any) -> NDArray[np.float64] | None:
    import pyarrow

    try:
        return _to_numpy(array.cast("float64").chunks, np.float64)
    except pyarrow.ArrowInvalid:
        return None


def _take(array: Any, rows: NDArray[Any]) -> Any:
    import pyarrow

    if not len(rows):
        return array.slice(0, 0)
    # Arrow joins all chunks before it takes from them, so it is shown only the stretch that matters.
    first, last = int(rows.min()), int(rows.max())
    stretch = array.slice(first, last + 1 - first)
    if len(rows) == len(stretch) and (rows[1:] > rows[:-1]).all():
        return stretch
    indices = pyarrow.py_buffer((rows - first).astype(np.int64))
    return stretch.take(pyarrow.Array.from_buffers(pyarrow.int64(), len(rows), [None, indices]))


def _to_arrow(cells: Sequence[str]) -> Any:
    import pyarrow

    encoded = [cell.encode(errors="replace") for cell in cells]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pyarrow.py_buffer(offsets), pyarrow.py_buffer(b"".join(encoded))]
    return pyarrow.chunked_array([pyarrow.Array.from_buffers(pyarrow.large_string(), len(cells), buffers)])


def _to_numpy(chunks: Sequence[Any], dtype: type[np.generic]) -> NDArray[Any]:
    return np.concatenate([np.empty(0, dtype), *(np.from_dlpack(chunk) for chunk in chunks if len(chunk))])


def _to_mask(truths: Any) -> NDArray[np.bool_]:
    return _to_numpy(truths.cast("uint8").chunks, np.uint8).view(np.bool_)
