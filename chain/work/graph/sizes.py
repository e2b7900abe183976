"""Sizes that depend on the batch, as polynomials in its number of rows and its sequence length.

Two polynomials that are equal give equal sizes for every batch, so one check of a graph covers all batches.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated, NamedTuple

from msgspec import Meta

from chain.codec import Record

Power = Annotated[int, Meta(ge=0, le=1)]
Coefficient = Annotated[int, Meta(gt=-(1 << 31), lt=1 << 31)]


class Polynomial(Record, frozen=True, cache_hash=True):
    """A sum of terms (i, j, c), each worth c * rows**i * length**j.

    Arithmetic keeps the terms sorted, and gives a plain int when nothing varies, so `==` compares values.
    The bounds hold for a polynomial in a graph. Counts that are computed from those may be of higher degree.
    """

    terms: Annotated[tuple[tuple[Power, Power, Coefficient], ...], Meta(min_length=1, max_length=4)]

    def __add__(self, other: "Size") -> "Size":
        return collect((*self.terms, *terms_of(other)))

    def __mul__(self, other: "Size") -> "Size":
        if isinstance(other, int):
            return Polynomial(tuple([(i, j, c * other) for i, j, c in self.terms])) if other else 0
        return collect([(i + k, j + m, c * d) for i, j, c in self.terms for k, m, d in other.terms])

    def __sub__(self, other: "Size") -> "Size":
        return self + other * -1

    def __rsub__(self, other: int) -> "Size":
        return self * -1 + other

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        words = (
            [str(c)] * (c != 1 or i + j == 0) + ["rows"] * i + ["length"] * j for i, j, c in self.terms[::-1]
        )
        return " + ".join("*".join(factors) for factors in words).replace("+ -", "- ")


Size = int | Polynomial
Shape = tuple[Size, ...]
# A size as a graph may state it.
StatedSize = Coefficient | Polynomial

ROWS = Polynomial(((1, 0, 1),))
LENGTH = Polynomial(((0, 1, 1),))


def terms_of(size: Size) -> tuple[tuple[int, int, int], ...]:
    return ((0, 0, size),) if isinstance(size, int) else size.terms


def collect(terms: Iterable[tuple[int, int, int]]) -> Size:
    """The sum of any terms, in its one canonical form."""
    sums: dict[tuple[int, int], int] = {}
    for i, j, c in terms:
        sums[i, j] = sums.get((i, j), 0) + c
    kept = sorted([(i, j, c) for (i, j), c in sums.items() if c])
    return Polynomial(tuple(kept)) if kept and kept[-1][:2] != (0, 0) else sums.get((0, 0), 0)


def size_at(size: Size, rows: int, length: int) -> int:
    if isinstance(size, int):
        return size
    total = 0
    for i, j, c in size.terms:
        total += c * rows**i * length**j
    return total


@lru_cache(maxsize=1024)
def count_elements(shape: Shape) -> Size:
    count: Size = 1
    for extent in shape:
        count = count * extent
    return count


def is_plain(size: Size) -> bool:
    """Whether it is in canonical form, and a straight line in each of rows and length."""
    if isinstance(size, int):
        return True
    return all(i <= 1 and j <= 1 for i, j, _ in size.terms) and collect(size.terms) == size


class Bounds(NamedTuple):
    """The batches that a graph accepts. A plain size is at its least and greatest in their four corners."""

    max_rows: int
    min_length: int
    max_length: int

    def corners(self, size: Size) -> list[int]:
        lengths = self.min_length, self.max_length
        return [size_at(size, rows, length) for rows in (1, self.max_rows) for length in lengths]

    def least(self, size: Size) -> int:
        return size if isinstance(size, int) else min(self.corners(size))

    def at_largest(self, size: Size) -> int:
        return size_at(size, self.max_rows, self.max_length)

    def is_extent(self, size: Size) -> bool:
        """Whether an axis may be this long: never empty, and never shorter in a larger batch.

        The largest batch then needs the most memory and time, so the limits need checking only there.
        """
        if isinstance(size, int):
            return size >= 1
        smallest, longest, tallest, largest = self.corners(size)
        return is_plain(size) and 1 <= smallest <= min(longest, tallest) and max(longest, tallest) <= largest
