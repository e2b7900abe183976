"""Charts, as the templates draw them. Each has a bounded number of points, whatever it is made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from pouw_ray.pages.axes import Axis, fit_axis, span_axis

Point = tuple[float, float]

_COLOURS = 8
_LINE_POINTS = 60
_CHART_POINTS = 2_000


@dataclass(frozen=True)
class Series:
    """The data for one line of a chart, such as one miner's losses, in the data's own units."""

    name: str
    points: Sequence[Point]
    is_convicted: bool = False


@dataclass(frozen=True)
class ChartLine:
    """A series laid out for drawing: its CSS class, and its points as percentages of the chart."""

    name: str
    style: str
    places: list[Point]


@dataclass(frozen=True)
class Bar:
    """One bar of a histogram, measured in percentages of the chart, with a note that describes it."""

    left: float
    width: float
    height: float
    note: str


@dataclass(frozen=True)
class Chart:
    """A chart that is ready for a template: two axes, and the lines, dots or bars placed on them."""

    title: str
    x_title: str
    x: Axis
    y: Axis
    lines: Sequence[ChartLine] = ()
    dots: Sequence[Point] = ()
    bars: Sequence[Bar] = ()
    # An upright line, with its place and its name.
    rule: tuple[float, str] | None = None


def draw_lines(
    title: str, x_title: str, series: Sequence[Series], metric: str, rule: tuple[float, str] | None = None
) -> Chart | None:
    """Lay out a line chart, or return None if there is nothing to draw.

    A convicted miner's claims do not set the scale, or one false figure could flatten the honest curves.
    """
    limit = max(min(_LINE_POINTS, _CHART_POINTS // max(len(series), 1)), 2)
    thinned = [_thin(each.points, limit) for each in series]
    if not any(thinned):
        return None
    honest = [
        points for each, points in zip(series, thinned, strict=True) if points and not each.is_convicted
    ]
    x = span_axis((each.points[end][0] for each in series if each.points for end in (0, -1)), least_step=1)
    y = fit_axis(
        (value for points in honest or thinned for _, value in points),
        may_be_log=metric == "loss",
        is_share=metric in ("accuracy", "balanced_accuracy"),
    )
    lines = [
        ChartLine(
            f"{each.name} (convicted)" if each.is_convicted else each.name,
            "convicted" if each.is_convicted else f"c{number % _COLOURS}",
            [(x.place(across), y.place(value)) for across, value in points],
        )
        for number, (each, points) in enumerate(zip(series, thinned, strict=True))
        if points
    ]
    return Chart(title, x_title, x, y, lines, rule=(x.place(rule[0]), rule[1]) if rule else None)


def _thin(points: Sequence[Point], limit: int) -> list[Point]:
    """Reduce a line to at most `limit` points, by averaging neighbours."""
    if len(points) <= limit:
        return list(points)
    edges = [len(points) * part // limit for part in range(limit + 1)]
    groups = (zip(*points[start:stop], strict=True) for start, stop in pairwise(edges))
    return [(fmean(across), fmean(values)) for across, values in groups]
