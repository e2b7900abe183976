"""Fitting a `QuantileBins` layer to the training rows, and encoding rows with it.

Fitting only sorts and picks values, and encoding is one IEEE operation at a time on the host. So every worker
gets the same bits, whatever its back end.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chain.work.backends.reference import FEATURE_LIMIT
from chain.work.layers.bins import RAMP_HEIGHT, QuantileBins

_MOST_FITTED_VALUES = 1 << 25
_SMALLEST_RANGE = 1e-30
# A ramp is `x * slope + intercept` in float32. Across a narrower bin, the two terms would cancel to noise.
_NARROWEST_SHARE, _NARROWEST = 2.0**-12, 2.0**-120

Floats = NDArray[np.float32]


class FittedBins(NamedTuple):
    """A column is scaled to `(feature - offset) * factor`, and then each of its bins has a line."""

    # [columns]
    offsets: Floats
    factors: Floats
    # [bins]
    slopes: Floats
    intercepts: Floats


def fit_bins(layer: QuantileBins, features: NDArray[Any]) -> FittedBins:
    """Each column is centred on its median, which therefore stands in for a missing value."""
    # Sorting takes several copies, so a huge table is fitted on evenly spaced rows. They come shuffled.
    features = features[:: max(-(-features.size // _MOST_FITTED_VALUES), 1)]
    columns = (_fit_column(column, count) for column, count in zip(features.T, layer.counts, strict=True))
    return FittedBins(*(np.concatenate(parts) for parts in zip(*columns, strict=True)))


@np.errstate(all="ignore")
def encode_bins(layer: QuantileBins, fitted: FittedBins, features: NDArray[Any]) -> Floats:
    """From raw [rows, columns] to [rows, bins]. A line may overflow, but it is never NaN."""
    lines = np.repeat(_scale(features, fitted.offsets, fitted.factors), layer.counts, axis=1)
    lines *= fitted.slopes
    lines += fitted.intercepts
    return np.clip(lines, 0.0, RAMP_HEIGHT, out=lines)


@np.errstate(all="ignore")
def _scale(features: NDArray[Any], offsets: Floats, factors: Floats) -> Floats:
    scaled = (features.astype(np.float32) - offsets) * factors
    bounded: Floats = np.clip(np.where(scaled == scaled, scaled, 0.0), -FEATURE_LIMIT, FEATURE_LIMIT)
    return bounded


def _fit_column(column: NDArray[Any], count: int) -> FittedBins:
    # Sorts differ in where they put 0.0 and -0.0; adding zero makes them one.
    known = np.sort(column[np.isfinite(column)].astype(np.float32) + np.float32(0))
    known = known if len(known) else np.zeros(1, np.float32)
    spread = float(known[-1]) - float(known[0])
    offset = known[(len(known) - 1) // 2].reshape(1)
    factor = np.array([1 / spread if spread > _SMALLEST_RANGE else 0], np.float32)
    edges = _choose_edges(_scale(known, offset, factor) + np.float32(0), count)
    return FittedBins(offset, factor, *_draw_ramps(edges.astype(np.float64), count))


def _choose_edges(ordered: Floats, count: int) -> Floats:
    """The edges of at most `count` bins: quantiles of the values, and as many of the distinct values.

    The first alone would spend every bin on a value that most rows have, such as a capital gain of 0.
    """
    distinct = np.unique(ordered)
    if len(distinct) <= count + 1:
        return distinct
    return np.union1d(_pick_evenly(ordered, count // 2 + 1), _pick_evenly(distinct, (count + 1) // 2))


def _pick_evenly(ordered: Floats, gaps: int) -> Floats:
    return ordered[np.arange(gaps + 1) * (len(ordered) - 1) // gaps]


def _draw_ramps(edges: NDArray[np.float64], count: int) -> tuple[Floats, Floats]:
    """The slopes and the intercepts. A bin that the column has too few values for stays at 0.

    Ramps rise away from the median, so a typical row is near 0. Were all to rise to the right, half of them
    would always be at the top, and act as one large bias that slows the training down.
    """
    low, high = edges[:-1], edges[1:]
    narrowest = np.maximum(np.maximum(abs(low), abs(high)) * _NARROWEST_SHARE, _NARROWEST)
    steepness, rises = RAMP_HEIGHT / np.maximum(high - low, narrowest), low + high > 0
    slopes, intercepts = np.zeros((2, count), np.float32)
    slopes[: len(low)] = np.where(rises, steepness, -steepness)
    intercepts[: len(low)] = np.where(rises, -low, high) * steepness
    return slopes, intercepts
