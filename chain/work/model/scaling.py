"""How raw features and targets are brought near 1. Every worker derives the same bytes from the same rows."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from chain.codec import Record
from chain.errors import Reason, require
from chain.work.config.training_config import TrainingConfig
from chain.work.model.binning import FittedBins, fit_bins
from chain.work.numerics.rows import Rows

# Scaled training values stay within this distance of 0, or one outlier would take all of the range of an
# 8-bit operand.
LARGEST_SCORE = 8
# A column is summed on a grid this fine across its range. Squares of 2^32 rows then fit an int64.
_GRID = 1 << 15
_SMALLEST_SPREAD = 1e-30
_CHUNK_VALUES = 1 << 18
_FLOAT32_MAX = float(np.finfo(np.float32).max)

Floats = NDArray[np.float64]


class Scaling(Record, frozen=True):
    """How a model's inputs and target are normalised. It is fitted to the training rows.

    The model sees `(feature - offset) * factor`. A regression predicts `output * target_scale +
    target_offset`.
    """

    # Little-endian float32, one for each feature of a table or channel of an image. With quantile bins, their
    # intercepts follow the offsets and their slopes the factors, since a stored record cannot gain a field.
    offsets: Annotated[bytes, Meta(max_length=4 << 20)]
    factors: Annotated[bytes, Meta(max_length=4 << 20)]
    target_offset: Annotated[float, Meta(ge=-_FLOAT32_MAX, le=_FLOAT32_MAX)] = 0.0
    target_scale: Annotated[float, Meta(gt=0, le=_FLOAT32_MAX)] = 1.0

    def arrays(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        return np.frombuffer(self.offsets, "<f4"), np.frombuffer(self.factors, "<f4")

    def unpack_bins(self, columns: int) -> FittedBins:
        offsets, factors = self.arrays()
        return FittedBins(offsets[:columns], factors[:columns], factors[columns:], offsets[columns:])

    def restore_units(self, outputs: NDArray[np.float32]) -> Floats:
        """From a regression's standardised outputs to the target's own units."""
        return outputs.astype(np.float64) * self.target_scale + self.target_offset

    def check(self, config: TrainingConfig) -> None:
        count = 0 if config.graph_model else config.input_shape[0] + (config.bins.width if config.bins else 0)
        fits = len(self.offsets) == len(self.factors) == 4 * count
        require(fits, Reason.MALFORMED, "the scaling does not fit the model's input")
        is_finite = all(np.isfinite(values).all() for values in self.arrays())
        is_usable = abs(self.target_offset) <= _FLOAT32_MAX and 0 < self.target_scale <= _FLOAT32_MAX
        require(is_finite and is_usable, Reason.MALFORMED, "the scaling holds an unusable number")


def fit_scaling(config: TrainingConfig, rows: Rows) -> Scaling:
    """Fit a model's scaling to its training rows, which may be in any order. A graph's features stay raw."""
    features = (b"", b"") if config.graph_model else _fit_features(config, rows)
    if config.classes:
        return Scaling(*features)
    offset, spread = (float(np.float32(each[0])) for each in _standardize(rows.targets.reshape(-1, 1)))
    return Scaling(*features, offset, spread if spread > _SMALLEST_SPREAD else 1.0)


def pack_bins(fitted: FittedBins) -> tuple[bytes, bytes]:
    """As a scaling's offsets and factors."""
    pairs = (fitted.offsets, fitted.intercepts), (fitted.factors, fitted.slopes)
    offsets, factors = (np.concatenate(pair).astype("<f4").tobytes() for pair in pairs)
    return offsets, factors


def _fit_features(config: TrainingConfig, rows: Rows) -> tuple[bytes, bytes]:
    """Tables are binned or standardised by column, and images taken to [0, 1]."""
    if config.bins:
        return pack_bins(fit_bins(config.bins, rows.features))
    if len(config.input_shape) == 1:
        offsets, spreads = _standardize(rows.features)
    else:
        low, high = _ranges(rows.features.reshape(-1, 1))
        offsets, spreads = (np.repeat(each, config.input_shape[0]) for each in (low, high - low))
    # A column that never varied taught the model nothing, so it is ignored if it varies later.
    factors = (spreads > _SMALLEST_SPREAD) / np.maximum(spreads, _SMALLEST_SPREAD)
    return offsets.astype("<f4").tobytes(), factors.astype("<f4").tobytes()


def _chunks(table: NDArray[Any]) -> Iterator[NDArray[Any]]:
    rows = max(_CHUNK_VALUES // table.shape[1], 1)
    return (table[start : start + rows] for start in range(0, len(table), rows))


def _ranges(table: NDArray[Any]) -> tuple[Floats, Floats]:
    """Each column's least and greatest finite value, or zeros if it has none."""
    low, high = np.full(table.shape[1], np.inf), np.full(table.shape[1], -np.inf)
    for chunk in _chunks(table):
        known = chunk if chunk.dtype == np.uint8 else np.where(np.isfinite(chunk), chunk, np.nan)
        low, high = np.fmin(low, np.fmin.reduce(known)), np.fmax(high, np.fmax.reduce(known))
    # Which of 0.0 and -0.0 a minimum picks is up to the processor; adding zero makes them one.
    return np.where(low <= high, low, 0.0) + 0.0, np.where(low <= high, high, 0.0) + 0.0


def _standardize(table: NDArray[Any]) -> tuple[Floats, Floats]:
    """Each column's mean, and what to divide it by."""
    low, high = _ranges(table)
    step = np.maximum(high - low, _SMALLEST_SPREAD) / _GRID
    counts, sums, squares = np.zeros((3, table.shape[1]), np.int64)
    for chunk in _chunks(table):
        is_known = np.isfinite(chunk)
        integers = np.rint((np.where(is_known, chunk, low) - low) / step).astype(np.int64)
        counts += is_known.sum(axis=0)
        sums += integers.sum(axis=0)
        squares += (integers * integers).sum(axis=0)
    centre = sums / np.maximum(counts, 1)
    deviation = np.sqrt(np.maximum(squares / np.maximum(counts, 1) - centre * centre, 0.0)) * step
    mean = low + centre * step
    return mean, np.maximum(deviation, np.maximum(high - mean, mean - low) / LARGEST_SCORE)
