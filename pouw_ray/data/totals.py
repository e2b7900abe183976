"""Find the rows that sum up other rows. Taken for examples, they would outweigh all the rest."""

import re
from dataclasses import replace
from functools import cache
from itertools import islice, takewhile

import msgspec
import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import count_of, fold, list_names
from pouw_ray.data.column import Column
from pouw_ray.data.decimals import find_decimal_mark
from pouw_ray.data.header import is_value, is_word
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.strings import Strings
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_TOTAL = (
    "(grand |sub-? ?|sous-)?total(s|e|es)?|sum|(zwischen|gesamt)?summe|(ins)?gesamt|somme|suma|totaal|razem|"
    "итого|всего|合计|总计|小计|合計|小計|합계|(gesamt|teil)ergebnis|total général|total general|total geral|"
    "(eind|sub)totaal|(genel |ara )?toplam|общий итог|celkem|yhteensä|összesen|totalt|i alt|"
    "総計|集計|소계|총합계"
)
TOTAL_LABEL = re.compile(rf"({_TOTAL})\W*(\(.*\)\W*)?")
_MEAN = (
    "mean|average|avg|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde|średnia|среднее|平均值?|평균"
)
_AVERAGE = re.compile(rf"({_MEAN})\W*")
_STATISTIC = re.compile(
    rf"({_TOTAL}|{_MEAN}|(min|max)(imum)?|median|count|anzahl|sd|std?\.? ?(dev)?|variance)\W*"
)
# Also "East total" and "Total of all depots", but "Total Recall" too.
_HINT = re.compile(rf"({_TOTAL})\b.{{0,40}}|.{{0,40}}\b({_TOTAL})\W*")
_CANDIDATE = rf"(?i){_TOTAL}|^\s*$"
_ROWS_SEARCHED = 2_000
_LAST_ROWS = 3
_MOST_STATISTICS = 10
_COLUMNS_ADDED = 6
_COLUMNS_OF_LABELS = 4
_GROUPS_COMPARED = 50
# In fewer rows, "average" may well be a category.
_ROWS_BEFORE_AN_AVERAGE = 100
# How many numbers must add up before it is no coincidence: beside a plain label, a hint, and nothing.
_TERMS_LABELLED, _TERMS_HINTED, _TERMS_BARE = 2, 4, 6
# Beside a long sum, a few columns may hold what does not add up, such as a rate.
_TERMS_SURE, _MOST_OTHER_FIGURES = 10, 2


def drop_totals(table: RawTable, options: ReadingOptions) -> RawTable:
    count = len(table.row_numbers)
    head = table.take(np.arange(min(count, _ROWS_SEARCHED)))
    # A long table with no subtotal near its start is searched only at its end.
    is_searched = count <= _ROWS_SEARCHED or bool(_TotalSearch(head, options).run(True))
    rows = _TotalSearch(table, options).run(is_searched) if count > 2 else []
    if not rows:
        return table
    places = list_names([str(table.row_numbers[row]) for row in rows], str)
    note = (
        f"left out {count_of(len(rows), 'row')} of totals ({table.row_word} {places}); "
        "--keep with its label keeps such a row"
    )
    kept = table.take(np.setdiff1d(np.arange(count), rows))
    return replace(kept, omissions=(*table.omissions, note))


class _TotalSearch:
    """One pass down a table. A total is known by its label, by its numbers, or best by both."""

    def __init__(self, table: RawTable, options: ReadingOptions) -> None:
        self._table, self._options, self._count = table, options, len(table.row_numbers)
        self._columns = [
            each for each in map(table.read, range(len(table.columns))) if isinstance(each, Strings)
        ]
        self._found: list[int] = []
        # The rows that may be sums by their numbers, and those that surely are.
        self._is_sum = self._is_subtotal = np.zeros(self._count, np.bool_)
        self._read_numbers, self._accumulate = cache(self._read_numbers_once), cache(self._accumulate_once)

    def run(self, searches_all: bool) -> list[int]:
        statistics = self._count - self._count_statistics()
        if searches_all:
            self._mark_sums()
        is_candidate = self._is_sum | (np.arange(self._count) >= min(statistics, self._count - _LAST_ROWS))
        is_candidate[0] = True
        for at, column in enumerate(self._columns[:_COLUMNS_OF_LABELS] if searches_all else ()):
            if at == 0 or not any(map(is_value, map(str.strip, column.head(2)))):
                is_candidate |= column.match(_CANDIDATE)
        rows, kept = np.flatnonzero(is_candidate), set(map(fold, self._options.keep))
        lines = zip(*(column.take(rows).tolist() for column in self._columns), strict=True)
        for row, line in zip(rows.tolist(), lines, strict=True):
            cells = [cell.strip() for cell in line]
            if not (kept and kept.intersection(map(fold, cells))) and (
                row >= statistics or self._is_total(row, cells)
            ):
                self._found.append(row)
        return self._found

    def _count_statistics(self) -> int:
        """How many of the last rows are a block such as Sum, Average, Min and Max."""
        last = np.arange(max(self._count - _MOST_STATISTICS, self._count // 2), self._count)
        for at, column in enumerate(self._columns[:_COLUMNS_OF_LABELS]):
            cells = [cell.strip() for cell in column.take(last).tolist()[::-1]]
            block = list(takewhile(lambda cell: _STATISTIC.fullmatch(cell.casefold()), cells))
            # Max and Min are also people.
            is_sure = any(re.match(f"{_TOTAL}|{_MEAN}", cell.casefold()) for cell in block)
            if len(block) > 1 and is_sure and all(self._is_unique(at, cell) for cell in block):
                return len(block)
        return 0

    def _mark_sums(self) -> None:
        """Mark the rows that may be subtotals by their numbers alone, since a label is in any language."""
        numeric = (
            at
            for at in reversed(range(len(self._columns)))
            if any(map(is_value, map(str.strip, self._columns[at].head(2))))
        )
        columns = [np.nan_to_num(self._read_numbers(at)).tolist() for at in islice(numeric, _COLUMNS_ADDED)]
        votes, tilings = np.zeros(self._count, np.int64), np.zeros(self._count, np.int64)
        for numbers in columns:
            votes[_list_sums(numbers)] += 1
            tilings[_list_subtotals(numbers)] += 1
        self._is_subtotal = 2 * tilings >= max(len(columns), 1)
        self._is_sum = (votes > 1) | (tilings > 0)

    def _is_total(self, row: int, cells: list[str]) -> bool:
        words = {at: cell for at, cell in enumerate(cells) if is_word(cell)}
        numeric = [at for at, cell in enumerate(cells) if cell and at not in words]
        labels = [at for at, word in words.items() if TOTAL_LABEL.fullmatch(word.casefold())]
        averages = [at for at, word in words.items() if _AVERAGE.fullmatch(word.casefold())]
        is_last = row == self._count - 1
        if self._is_subtotal[row] and (words or "" in cells):
            return True
        if any(words[at].casefold().startswith(("sub", "grand")) for at in labels) and numeric:
            return True
        sure = labels + averages * (self._count >= _ROWS_BEFORE_AN_AVERAGE or row - 1 in self._found)
        if is_last and numeric and any(self._is_unique(at, words[at]) for at in sure):
            return True
        if labels or any(_HINT.fullmatch(word.casefold()) for word in words.values()):
            least = _TERMS_LABELLED if labels or self._found else _TERMS_HINTED
            terms = [self._count_terms(at, row, 5e-3, is_labelled=True) for at in numeric]
            return sum(terms) >= least and 2 * sum(map(bool, terms)) >= len(terms)
        if averages and all(self._is_unique(at, words[at]) for at in averages):
            return row >= _TERMS_BARE and bool(numeric) and all(self._is_mean(at, row) for at in numeric)
        if self._is_sum[row] and ("" in cells or any(self._labels_sums(*each) for each in words.items())):
            terms = [self._count_terms(at, row, 1e-4, is_labelled=False) for at in numeric]
            if sum(terms) >= (_TERMS_LABELLED if self._found else _TERMS_BARE):
                return True
        is_sum = self._is_bare_total(row, numeric, _MOST_OTHER_FIGURES if "" in cells else 0)
        return is_sum and all(self._is_unique(*each) for each in words.items())

    def _is_bare_total(self, row: int, numeric: list[int], most_others: int) -> bool:
        terms, others = [0], 0
        for at in numeric:
            terms.append(self._count_terms(at, row, 1e-4, is_labelled=False))
            others += not terms[-1] and not self._is_mean(at, row)
            if others > most_others:
                return False
        return max(terms) >= _TERMS_SURE if others else sum(terms) >= _TERMS_BARE

    def _count_terms(self, position: int, row: int, tolerance: float, is_labelled: bool) -> int:
        """How many numbers other than 0 add up to this cell, back to the top or to an earlier total."""
        numbers, (sums, counts) = self._read_numbers(position), self._accumulate(position)
        if row == 0:
            is_sum = abs(sums[-1] - 2 * numbers[0]) < tolerance * abs(numbers[0])
            return int(counts[-1]) - 1 if is_sum else 0
        recent = self._found[-(_GROUPS_COMPARED if is_labelled else 1) :]
        earlier = np.nan_to_num(numbers[self._found if row >= self._count - _LAST_ROWS else recent])
        spans = [(each + 1, earlier[len(earlier) - skipped :]) for skipped, each in enumerate(recent[::-1])]
        for start, between in (*spans, (0, earlier)):
            terms = int(counts[row] - counts[start] - np.count_nonzero(between))
            is_sum = abs(sums[row] - sums[start] - between.sum() - numbers[row]) <= tolerance * abs(
                numbers[row]
            )
            # A single term is only the same number twice, unless the table is known to have subtotals.
            if is_sum and terms >= (1 if is_labelled and self._found else 2):
                return terms
        return 0

    def _is_mean(self, position: int, row: int) -> bool:
        numbers = self._read_numbers(position)
        if row < max(self._count - _LAST_ROWS, 2):
            return False
        above = np.delete(numbers[:row], self._found)
        above = above[~np.isnan(above)]
        return len(above) > 1 and bool(abs(above.mean() - numbers[row]) <= 5e-3 * abs(numbers[row]))

    def _labels_sums(self, position: int, word: str) -> bool:
        """Whether a word stands only beside sums. The last rows may add up those."""
        return bool(self._is_sum[:-1][self._columns[position].equal(word)[:-1]].all())

    def _is_unique(self, position: int, word: str) -> bool:
        return int(self._columns[position].equal(word).sum()) == 1

    def _read_numbers_once(self, position: int) -> NDArray[np.float64]:
        try:
            mark = self._options.decimal or find_decimal_mark(self._table, [position])
        except InputError:
            # Either reading of 1,234 adds up alike.
            mark = "," if self._table.delimiter == ";" else "."
        column = Column(self._table, position, msgspec.structs.replace(self._options, decimal=mark))
        # No sum of numbers that fit a model overflows.
        return np.clip(column.estimate_numbers(), -1e100, 1e100)

    def _accumulate_once(self, position: int) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """For each row, the sum of the numbers above it, and how many of them are not 0."""
        numbers = np.concatenate([[0], self._read_numbers(position)])
        numbers[np.isnan(numbers)] = 0
        return np.cumsum(numbers), np.cumsum(numbers != 0)


def _list_sums(numbers: list[float]) -> list[int]:
    """The rows whose number is the sum of those since the last such row."""
    rows: list[int] = []
    total, terms = 0.0, 0
    for row, number in enumerate(numbers):
        if terms >= 2 and abs(total - number) < 1e-4 * abs(number):
            rows.append(row)
            total, terms = 0.0, 0
        else:
            total, terms = total + number, terms + bool(number)
    return rows


def _list_subtotals(numbers: list[float]) -> list[int]:
    """The sums that cut a whole column into groups. Each is below its group, or above as in a pivot table."""
    # A grand total may follow.
    for count in (len(numbers), len(numbers) - 1):
        below = _list_sums(numbers[:count])
        above = [count - 1 - row for row in _list_sums(numbers[:count][::-1])]
        for rows, edge in ((below, count - 1), (above, 0)):
            # A column that goes 1, 2, 3 over and over adds up too.
            differ = len({numbers[row] for row in rows}) > 1
            if differ and rows[-1] == edge and count - len(rows) >= max(_TERMS_BARE, 3 * len(rows)):
                return rows
    return []
