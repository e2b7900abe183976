"""Numba forms of the reference's kernels, each compiled on first use.

Without fast-math LLVM neither fuses nor reorders float operations. An argument typed `Float` is a float32.
Nothing here checks shapes; `cpu.py` does.
"""

import numpy as np

from chain.work.backends.compiling import inlined, kernel
from chain.work.backends.reference import FEATURE_LIMIT, GOLDEN_RATIO, SMALLEST_AVERAGE, SMALLEST_PEAK
from chain.work.numerics.arrays import Array

Float = np.float32


@inlined
def magnitude_bits(x: Float) -> np.int32:
    """The bits of |x| as an integer, for finding a peak.

    Magnitudes order as their bit patterns do, with NaN last, and a maximum over integers vectorises.
    """
    return np.int32(Float(x).view(np.int32) & 0x7FFFFFFF)


@inlined
def from_bits(bits: np.int32) -> float:
    return np.float64(np.int32(bits).view(Float))


@inlined
def scale_feature(raw: Float, offset: Float, factor: Float) -> Float:
    x, limit = (Float(raw) - offset) * factor, Float(FEATURE_LIMIT)
    return min(max(x, -limit), limit) if x == x else Float(0)


@kernel
def find_peak(x: Array) -> float:
    peak = np.int32(0)
    for i in range(len(x)):
        peak = max(peak, magnitude_bits(x[i]))
    return from_bits(peak)


@kernel
def round_columns(x: Array, levels: int, peaks: Array, factors: Array, out: Array, steps: Array) -> None:
    """Quantize each column of `x`, [lines, columns], to within `levels` by that column's own peak.

    `out` has the shape of `x`. `steps`, and the scratch arrays `peaks` and `factors`, are [columns].
    """
    lines, columns = x.shape
    for i in range(columns):
        peaks[i] = magnitude_bits(Float(SMALLEST_PEAK))
    for line in range(lines):
        for i in range(columns):
            peaks[i] = max(peaks[i], magnitude_bits(x[line, i]))
    for i in range(columns):
        factors[i], steps[i] = levels / from_bits(peaks[i]), from_bits(peaks[i]) / levels
    for line in range(lines):
        for i in range(columns):
            out[line, i] = np.int32(np.rint(x[line, i] * factors[i]))


@kernel
def round_scaled(x: Array, factor: float, out: Array) -> None:
    """Quantize flat `x`. `factor` comes from its peak, so the results are within the levels."""
    for i in range(len(x)):
        out[i] = np.int32(np.rint(x[i] * Float(factor)))


@kernel
def round_dithered(x: Array, factor: float, out: Array) -> None:
    """`round_scaled`, with the reference's dither added before rounding."""
    for i in range(len(x)):
        top_bits = np.int32(np.uint32(np.uint32(i) * np.uint32(GOLDEN_RATIO)) >> np.uint32(20))
        dither = (Float(top_bits) - Float(2047.5)) * Float(1 / 4096)
        out[i] = np.int32(np.rint(x[i] * Float(factor) + dither))


@kernel
def sum_rows(integers: Array, step: Float, out: Array) -> None:
    """Sum each row of `integers`, [rows, terms], in int64, and write it times `step` to `out`, [rows]."""
    for row in range(integers.shape[0]):
        line = integers[row]
        total = np.int64(0)
        for i in range(len(line)):
            total += np.int32(line[i])
        out[row] = Float(total) * step


@kernel
def scale_features(raw: Array, offsets: Array, factors: Array, out: Array) -> None:
    """Scale `raw`, which is already [channels, values], by an offset and a factor for each channel."""
    for channel in range(raw.shape[0]):
        line, scaled, offset, factor = raw[channel], out[channel], offsets[channel], factors[channel]
        for i in range(len(line)):
            scaled[i] = scale_feature(line[i], offset, factor)


@kernel
def gate(x: Array, control: Array, slope: Float, out: Array) -> None:
    for i in range(len(x)):
        value = x[i]
        out[i] = value if control[i] > Float(0) else value * slope


@kernel
def look_ahead(origin: Array, tally: Array, step: Float, residual: Array, rate: Float, out: Array) -> None:
    for i in range(len(out)):
        out[i] = origin[i] - (Float(tally[i]) * step + residual[i] * rate)


@inlined
def drain_entry(value: Float, tau: Float) -> tuple[Float, int]:
    """What stays in the residual, and the vote: 1, -1 or 0."""
    is_over, is_under = value > tau, value < -tau
    return value - tau if is_over else value + tau if is_under else value, int(is_over) - int(is_under)


@kernel
def drain(residual: Array, direction: Array, multiplier: Float, tau: Float, votes: Array) -> float:
    """Add to the residual, take a vote from each entry beyond tau, and return the peak before the votes.

    All three arrays are [parameters], or the same slice of that. `votes` is int8.
    """
    peak = np.int32(0)
    for i in range(len(residual)):
        value = residual[i] + direction[i] * multiplier
        residual[i], votes[i] = drain_entry(value, tau)
        peak = max(peak, magnitude_bits(value))
    return from_bits(peak)


@kernel
def pack_votes(votes: Array, words: Array, out: Array) -> int:
    """Write a message map's entry to `out` for each vote that is not 0, and return how many there are.

    `words` is `votes` seen eight at a time, so that runs of zeros are skipped quickly. To avoid a branch,
    each entry is written before it is known to count, so `out` must be as long as `votes`.
    """
    count = 0
    for word in range(len(words)):
        if words[word]:
            for place in range(8):
                i = np.uint64(8 * word + place)
                out[np.uint64(count)] = i | np.uint64(votes[i] > 0) << np.uint64(31)
                count += votes[i] != 0
    return count


@kernel
def blend(average: Array, keep: Float, x: Array, take: Float) -> None:
    for i in range(len(x)):
        blended = average[i] * keep + x[i] * take
        average[i] = Float(0) if abs(blended) < Float(SMALLEST_AVERAGE) else blended


@kernel
def divide_by_root(x: Array, gain: Float, squares: Array, epsilon: Float, out: Array) -> None:
    for i in range(len(x)):
        out[i] = x[i] * gain / (np.sqrt(squares[i]) + epsilon)


@kernel
def channel_sums(a: Array, a_factor: Float, b: Array, b_factor: Float, out: Array) -> None:
    """Quantize `a` and `b`, [channels, values], and sum a and a * b into int64 `out`, [2, channels].

    The factors keep both within 32,767, so a product fits an int32.
    """
    for channel in range(a.shape[0]):
        a_line, b_line = a[channel], b[channel]
        total, products = np.int64(0), np.int64(0)
        for i in range(len(a_line)):
            rounded = np.int32(np.rint(a_line[i] * a_factor))
            total += rounded
            products += np.int32(rounded * np.int32(np.rint(b_line[i] * b_factor)))
        out[0, channel], out[1, channel] = total, products


@kernel
def affine(x: Array, gains: Array, shifts: Array, out: Array) -> None:
    """`x` and `out` are [channels, values], with a gain and a shift for each channel."""
    for channel in range(x.shape[0]):
        line, result, gain, shift = x[channel], out[channel], gains[channel], shifts[channel]
        for i in range(len(line)):
            result[i] = line[i] * gain + shift


@kernel
def affine_pair(x: Array, gains: Array, other: Array, other_gains: Array, shifts: Array, out: Array) -> None:
    """As `affine`, plus `other`, of the same shape, times its own gains."""
    for channel in range(x.shape[0]):
        line, other_line, result = x[channel], other[channel], out[channel]
        gain, other_gain, shift = gains[channel], other_gains[channel], shifts[channel]
        for i in range(len(line)):
            result[i] = line[i] * gain + (other_line[i] * other_gain + shift)


@kernel
def max_pool(image: Array, size: int, out: Array, winners: Array) -> None:
    """Pool `image`, [channels, height, width, rows], in windows of `size` by `size`.

    `out` and `winners` are [channels, height // size, width // size, rows]. A winner is the first place in
    its window that holds the largest pixel. `size` is at most 32, so a place fits an int16.
    """
    channels, height, width, rows = out.shape
    for channel in range(channels):
        for y in range(height):
            for x in range(width):
                best, winner = out[channel, y, x], winners[channel, y, x]
                pixels = image[channel, y * size, x * size]
                for i in range(rows):
                    best[i], winner[i] = pixels[i], 0
                for place in range(1, size * size):
                    pixels = image[channel, y * size + place // size, x * size + place % size]
                    for i in range(rows):
                        pixel, so_far, leader = pixels[i], best[i], winner[i]
                        is_better = pixel > so_far
                        best[i] = pixel if is_better else so_far
                        winner[i] = np.int16(place) if is_better else leader


@kernel
def max_unpool(gradient: Array, winners: Array, size: int, out: Array) -> None:
    """The gradient of `max_pool`: each window's winner gets its gradient, and every other pixel 0."""
    channels, height, width, rows = out.shape
    for channel in range(channels):
        for y in range(height):
            for x in range(width):
                pixels = out[channel, y, x]
                if y // size >= gradient.shape[1] or x // size >= gradient.shape[2]:
                    for i in range(rows):
                        pixels[i] = 0
                    continue
                shares, winner = (
                    gradient[channel, y // size, x // size],
                    winners[channel, y // size, x // size],
                )
                place = np.int16(y % size * size + x % size)
                for i in range(rows):
                    share = shares[i]
                    pixels[i] = share if winner[i] == place else Float(0)
