"""Dates and times, as people and programs write them, and the numbers that `--dates` makes of them."""

import datetime
import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import is_missing_number
from pouw_ray.data.column import Column
from pouw_ray.data.layout import DateEncoding, DatePart
from pouw_ray.data.options import DateOrder

_DAY_SECONDS = 86_400
_EPOCH = datetime.date(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(
    r"(?:^|[t ,:]+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?:z|utc|gmt|[a-z]{1,3}[sd]t|cet)? ?(?:[-+]\d\d(?::?\d\d)?)?(?P<year> \d{4})?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_NUMERIC = re.compile(r"(\d{1,4})(?:([-/.]) ?|年|년 ?)(\d\d?)(?:\2 ?|月|월 ?)(\d{1,4})[.日일]?")
_YEAR_AND_MONTH = re.compile(r"(?:((?:19|20)\d\d)[-/](\d\d)|(\d\d?)/((?:19|20)\d\d))")
_NAMED = re.compile(
    r"(?:(\d{1,4})(?:st|nd|rd|th)?[-./ ]*)?([a-z]{3})[a-z]{0,6}[-./, ]*"
    r"(?:(\d\d?)(?:st|nd|rd|th)?[-/, ]+)?(\d{1,4})"
)
_TIME_NAME = re.compile(r"(?i:time|date|epoch|created|updated|(^|[\W_])(ts|dt|at|day)$)")
# The years 1990 to 2040 as spreadsheets count days, and 1980 to 2100 in Unix time.
SERIAL_DATES, _UNIX_TIMES = (32_874, 51_501), (3e8, 4.1e9)
_SERIAL_EPOCH = 25_569


class _Day(NamedTuple):
    """A date's number since 1970 in each order that can be read from it. NaN is a time without a date."""

    numbers: dict[DateOrder, float]
    # Whether the order is in doubt unless the numbers or the user settle it.
    needs_order: bool = False


_NO_DAY = _Day({"ymd": math.nan})


@dataclass(frozen=True, eq=False)
class Moments:
    """A column's dates and times as the clock showed them. A time zone is passed over."""

    # Days since 1970, and seconds since midnight. NaN where the cell does not say.
    days: NDArray[np.float64]
    seconds: NDArray[np.float64]
    order: DateOrder | None = None


def is_moment(cell: str) -> bool:
    return _read_cell(cell) is not None


def has_time_name(column: Column) -> bool:
    return _TIME_NAME.search(column.name.strip("'")) is not None


def read_numeric_moments(numbers: NDArray[np.float64]) -> Moments | None:
    """Numbers that could all be days such as 20240131, a spreadsheet's serial dates, or Unix time."""
    low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    if low >= 1900_01_01 and high <= 2100_12_31:
        spelled, codes = np.unique(numbers, return_inverse=True)
        days = [
            _count_days(*map(int, (n // 10_000, n // 100 % 100, n % 100)))
            for n in spelled[~np.isnan(spelled)]
        ]
        if None in days:
            return None
        return Moments(np.array([*days, math.nan])[codes], np.full(len(numbers), math.nan))
    if SERIAL_DATES[0] <= low and high <= SERIAL_DATES[1]:
        return Moments(*np.divmod(np.round((numbers - _SERIAL_EPOCH) * _DAY_SECONDS), _DAY_SECONDS))
    for ticks in (1, 1e3, 1e6, 1e9):
        if _UNIX_TIMES[0] <= low / ticks and high / ticks <= _UNIX_TIMES[1]:
            return Moments(*np.divmod(numbers / ticks, _DAY_SECONDS))
    return None


def read_moments(column: Column, usual_order: DateOrder | None = None) -> Moments:
    """`usual_order` holds where neither the user nor the cells say whether the day or the month is first."""
    if column.numbers is not None and (moments := read_numeric_moments(column.numbers)):
        return moments
    cells = {}
    for cell in column.counts:
        if not is_missing_number(cell) and not column.is_missing(cell):
            if (found := _read_cell(cell)) is None:
                raise column.refuse(cell, "is not a date; mend it, or name it with --missing")
            cells[cell] = found
    order = _settle_order(
        column, {cell: day for cell, (day, _) in cells.items() if day.needs_order}, usual_order
    )
    days, seconds = [], []
    for cell in column.counts:
        day, second = cells.get(cell, (_NO_DAY, math.nan))
        days.append(day.numbers[order if order and day.needs_order else "ymd"])
        seconds.append(second)
    return Moments(column.spread(days, np.float64), column.spread(seconds, np.float64), order)


def choose_parts(moments: Moments) -> DateEncoding | None:
    """The parts that vary, or None if none does."""
    first_day = int(np.nan_to_num(np.fmin.reduce(moments.days)))
    every = DateEncoding(get_args(DatePart), first_day, moments.order)
    values = split_moments(moments, every)
    varies = np.fmin.reduce(values) < np.fmax.reduce(values)
    parts = tuple(part for part, is_kept in zip(every.parts, varies, strict=True) if is_kept)
    return every._replace(parts=parts) if parts else None


def split_moments(moments: Moments, encoding: DateEncoding) -> NDArray[np.float32]:
    """[rows, parts]. Months and days count from 1, and weekdays from 0 for Monday."""
    is_undated = np.isnan(moments.days)
    days = np.where(is_undated, 0, moments.days).astype(np.int64)
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    seconds = np.where(is_undated, moments.seconds, np.nan_to_num(moments.seconds))
    calendar = {
        "days": days - encoding.first_day + seconds / _DAY_SECONDS,
        "year": 1970 + months.astype(np.int64) // 12,
        "month": 1 + months.astype(np.int64) % 12,
        "day": 1 + days - months.astype("datetime64[D]").astype(np.int64),
        "weekday": (days + _EPOCH.weekday()) % 7,
    }
    parts = (
        seconds / 3600 if part == "hour" else np.where(is_undated, math.nan, calendar[part])
        for part in encoding.parts
    )
    return np.stack(list(parts), axis=1).astype(np.float32)


def _settle_order(column: Column, days: dict[str, _Day], usual: DateOrder | None) -> DateOrder | None:
    if not days:
        return None
    given = column.options.date_order
    possible: list[DateOrder] = [given] if given else ["dmy", "mdy", "ymd"]
    for cell, day in days.items():
        possible = [order for order in possible if order in day.numbers]
        if not possible:
            raise column.refuse(cell, "has its day and month in another order; mend it, or see --date-order")
    if usual in possible:
        return usual
    # Hardly anyone begins with a year of two digits, or puts the month first between points.
    possible = [order for order in possible if order != "ymd"] or possible
    doubts = (cell for cell, day in days.items() if len({day.numbers[order] for order in possible}) > 1)
    if (doubt := next(doubts, None)) and not re.match(r"\d+\.", doubt):
        raise column.refuse(doubt, "may begin with the day or the month; give --date-order dmy or mdy")
    return possible[0]


def _read_cell(cell: str) -> tuple[_Day, float] | None:
    text, seconds = cell.lower(), math.nan
    if len(text) > 60:
        return None
    if ":" in text:
        if (time := _TIME.search(text)) is None:
            return None
        hour, minute = int(time["hour"]), int(time["minute"])
        hour = hour % 12 + 12 * time["half"].startswith("p") if time["half"] else hour
        seconds = 3600 * hour + 60 * minute + float((time["second"] or "0").replace(",", "."))
        text = text[: time.start()] + (time["year"] or "")
    day = _read_day(text) if text else _NO_DAY
    return (day, seconds) if day and cell else None


@lru_cache(maxsize=1 << 16)
def _read_day(text: str) -> _Day | None:
    text = _WEEKDAY.sub("", text)
    readings: dict[DateOrder, tuple[str, str, str]]
    if found := _NUMERIC.fullmatch(text):
        a, _, b, c = found.groups()
        readings = (
            {"ymd": (a, b, c)} if len(a) > 2 else {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
        )
    elif found := _YEAR_AND_MONTH.fullmatch(text):
        readings = {"ymd": (found[1] or found[4], found[2] or found[3], "1")}
    elif (found := _NAMED.fullmatch(text)) and found[2] in _MONTHS:
        before, month, last = found[1] or "", str(_MONTHS.index(found[2]) + 1), found[4]
        if not (before or found[3] or len(last) == 4):
            return None
        readings = {
            "ymd": (before, month, last) if len(before) == 4 else (last, month, before or found[3] or "1")
        }
    else:
        return None
    counted = {
        order: _count_days(_widen_year(year), int(month), int(day))
        for order, (year, month, day) in readings.items()
        if len(year) in (2, 4)
    }
    numbers = {order: number for order, number in counted.items() if number is not None}
    return _Day(numbers, len(readings) > 1) if numbers else None


def _widen_year(year: str) -> int:
    """Two digits mean 1969 to 2068, as in POSIX."""
    return int(year) if len(year) == 4 else int(year) + (1900 if int(year) >= 69 else 2000)


def _count_days(year: int, month: int, day: int) -> float | None:
    try:
        return (datetime.date(year, month, day) - _EPOCH).days
    except ValueError:
        return None
