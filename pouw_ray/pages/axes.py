"""Axes with round ticks. Places are percentages, so a chart fits any width and its text keeps its size."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

# A miner may claim any loss. Nothing larger than this is drawn, so that no span overflows.
_LARGEST = 1e30
_TICKS_WANTED = 5
# Values that span more than this ratio get a logarithmic axis, where one is allowed.
_LOG_RATIO = 50
_UNITS = ((1e3, "k"), (1e6, "M"), (1e9, "G"))


@dataclass(frozen=True)
class Axis:
    """One axis of a chart: its range and its ticks.

    With `is_share`, fractions are labelled as percentages.
    """

    low: float
    high: float
    ticks: tuple[float, ...]
    is_log: bool = False
    is_share: bool = False

    def place(self, value: float) -> float:
        """Where a value lies along the axis, from 0 to 100. What lies beyond an end is placed on it."""
        value = min(max(value, self.low), self.high)
        if self.is_log:
            return round(100 * math.log(value / self.low) / math.log(self.high / self.low), 2)
        return round(100 * (value - self.low) / (self.high - self.low), 2)

    def label(self, value: float) -> str:
        """A tick's text, short enough for the margin of a chart."""
        if self.is_share:
            text = f"{100 * value:.9g}%"
        else:
            size = max(abs(self.low), abs(self.high)) if not self.is_log else abs(value)
            unit, suffix = next((it for it in _UNITS if 10 * it[0] <= size < 10_000 * it[0]), (1, ""))
            text = f"{value / unit:,.9g}{suffix}" if value else "0"
        return text.replace("-", "\N{MINUS SIGN}")


def fit_axis(values: Iterable[float], *, may_be_log: bool = False, is_share: bool = False) -> Axis:
    """An axis that begins and ends on a tick."""
    low, high = _find_range(values)
    if may_be_log and low > 1 / _LARGEST and high / low > _LOG_RATIO:
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        ticks = tuple(10.0**power for power in powers[:: -(-len(powers) // (_TICKS_WANTED + 1))])
        return Axis(10.0 ** powers[0], 10.0 ** powers[-1], ticks, is_log=True)
    if is_share and high > 1 >= low:
        low, high = min(low, 0.99), 1
    step = _choose_step(high - low)
    ticks = tuple(count * step for count in range(math.floor(low / step), math.ceil(high / step - 1e-9) + 1))
    return Axis(ticks[0], ticks[-1], ticks, is_share=is_share)


def span_axis(values: Iterable[float], least_step: float = 0) -> Axis:
    """An axis that begins and ends with its values."""
    low, high = _find_range(values)
    step = max(_choose_step(high - low), least_step)
    counts = range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)
    return Axis(low, high, tuple(count * step for count in counts))


def _find_range(values: Iterable[float]) -> tuple[float, float]:
    usable = [min(max(value, -_LARGEST), _LARGEST) for value in values if not math.isnan(value)]
    low, high = min(usable, default=0), max(usable, default=1)
    if high - low > 1e-6 * max(abs(low), abs(high), 1 / _LARGEST):
        return low, high
    margin = max(abs(low) / 100, 0.01)
    return low - margin if low else 0, high + margin


def _choose_step(span: float) -> float:
    power = 10.0 ** math.floor(math.log10(span / _TICKS_WANTED))
    return next(
        power * factor for factor in (1, 2, 5, 10, 20) if span / (power * factor) <= _TICKS_WANTED + 1
    )
