"""How far a regression's predictions are from the truth."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pouw_ray.pages.axes import fit_axis
from pouw_ray.pages.charts import Bar, Chart
from pouw_ray.pages.wording import number

_MAX_DOTS = 600
_BARS_PER_TICK = 4


def draw_residuals(targets: NDArray[np.float64], values: NDArray[np.float64], target: str) -> list[Chart]:
    residuals = targets - values
    x, y = (
        fit_axis((values.min(), values.max())),
        fit_axis((min(residuals.min(), 0), max(residuals.max(), 0))),
    )
    # The rows are in random order. The two furthest off are drawn in any case, since they set the scale.
    drawn = sorted(
        {*range(min(len(values), _MAX_DOTS - 2)), int(residuals.argmin()), int(residuals.argmax())}
    )
    dots = [(x.place(float(values[row])), y.place(float(residuals[row]))) for row in drawn]
    sample = f" ({len(drawn)} of {len(values):,} rows)" if len(drawn) < len(values) else ""
    edges = np.linspace(y.low, y.high, _BARS_PER_TICK * (len(y.ticks) - 1) + 1)
    counts = np.histogram(residuals.clip(y.low, y.high), edges)[0].tolist()
    heights, width = fit_axis((0, max(*counts, 5))), round(100 / len(counts), 2)
    bars = [
        Bar(y.place(low), width, heights.place(count), f"{count:,} from {number(low)} to {number(high)}")
        for (low, high), count in zip(pairwise(edges.tolist()), counts, strict=True)
        if count
    ]
    return [
        Chart(f"Residuals: actual minus predicted{sample}", f"predicted {target}", x, y, dots=dots),
        Chart("Rows by residual", "residual", y, heights, bars=bars),
    ]
