"""The definition of every kernel. Other back ends override some of them, and must match bit for bit.

A tensor's *peak* is its largest magnitude. To *quantize* it is to scale the peak to `levels` (127 or 32,767)
and round to integers, whose sums are exact in any order. The *step* is what one integer unit stands for.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work.backends.rearranging import RearrangingMixin
from chain.work.backends.tensor_reference import TensorReference
from chain.work.numerics.arrays import HOST, INT16_LEVELS, Array
from chain.work.numerics.divergence import OVERFLOW, VALUE_LIMIT, Diverged
from chain.work.numerics.message_map import add_to_tally, pack_message_map
from chain.work.numerics.metrics import compute_accuracy, exact_mean
from chain.work.numerics.quantized import Factors, MatrixLayout, QuantizedTensor
from chain.work.numerics.softmax import cross_entropy, guess_classes
from chain.work.numerics.state import CompactTally, compact_tally, expand_tally

# A smaller peak counts as this one, so that the product of two steps is a normal float32.
SMALLEST_PEAK = 1 / (1 << 40)
# A smaller average becomes zero: decay would end in subnormal numbers, which many processors crawl through.
SMALLEST_AVERAGE = 1 / (1 << 100)
# Scaled features are clipped to this, so that a wild value in new data cannot overflow.
FEATURE_LIMIT = float(1 << 15)
# The golden ratio's fractional part, times 2^32.
GOLDEN_RATIO = 0x9E3779B9

Floats = NDArray[np.float64]


class Backend(TensorReference, RearrangingMixin):
    """A back end: the set of kernels that training is made of. This one, in NumPy, is the reference."""

    name = "numpy"

    # Quantizing and products

    def grid(self, peak: float, levels: int) -> tuple[float, np.float32]:
        """The factor that takes a peak to `levels`, and the step that takes it back."""
        if not peak <= VALUE_LIMIT:
            raise Diverged(OVERFLOW)
        peak = max(peak, SMALLEST_PEAK)
        return levels / peak, np.float32(peak / levels)

    def quantize(self, x: Array, levels: int, peak: float | None = None) -> QuantizedTensor:
        """Round `x` to integers within `levels`. A caller that knows x's peak saves a pass by giving it."""
        factor, step = self.grid(self.peak(x) if peak is None else peak, levels)
        return QuantizedTensor(self.cast(self.rint(x * factor), self.operand_type(levels)), step, levels)

    def round_gradient(self, x: Array, levels: int, peak: float | None = None) -> QuantizedTensor:
        """Quantize with a fixed dither, so that values far below one step still count on average.

        A gradient has a few large values among many small ones, and behind a batch norm the small ones
        cancel most of what the large ones add up to.
        """
        factor, step = self.grid(self.peak(x) if peak is None else peak, levels)
        dither = self.upload(_dither(math.prod(x.shape))).reshape(x.shape)
        return QuantizedTensor(
            self.cast(self.rint(x * factor + dither), self.operand_type(levels)), step, levels
        )

    def round_each_row(self, x: Array, levels: int) -> QuantizedTensor:
        """Quantize with a step for each row of the batch, which is the last axis."""
        peaks = np.maximum(self.column_peaks(x.reshape(-1, x.shape[-1])).astype(np.float64), SMALLEST_PEAK)
        integers = self.cast(self.rint(x * self.upload_floats(levels / peaks)), self.operand_type(levels))
        return QuantizedTensor(integers, (peaks / levels).astype(np.float32), levels)

    def integer_product(self, a: QuantizedTensor, b: QuantizedTensor) -> Array:
        """The exact product of [rows, terms] by [terms, columns]. A long one is summed in parts, in int64."""
        terms, at_once = a.integers.shape[1], self.terms_at_once(a.levels)
        if terms <= at_once:
            return self.short_product(a.integers, b.integers)
        total = self.zeros((a.integers.shape[0], b.integers.shape[1]), "int64")
        for start in range(0, terms, at_once):
            part = slice(start, start + at_once)
            total += self.cast(self.short_product(a.integers[:, part], b.integers[part]), "int64")
        return total

    def product(self, a: QuantizedTensor, b: QuantizedTensor, bias: Array = None, out: Array = None) -> Array:
        """The matrix product in float32: float32(exact product) * (a's step * b's step) + bias.

        `bias` has one value for each row of `a`. Without one, zero is added all the same: that turns -0.0
        into 0.0, so the sign of a zero does not depend on how the back end summed.
        """
        exact = self.cast(self.integer_product(a, b), "float32")
        steps = (a.step * b.step).reshape(-1)
        scaled = (exact.reshape(-1, len(steps)) * self.upload(steps)).reshape(exact.shape)
        scaled += 0.0 if bias is None else bias.reshape(-1, 1)
        if out is not None:
            out[...] = scaled
        return scaled

    def sum_operand(self, x: QuantizedTensor, out: Array) -> None:
        """Sum a quantized matrix along its last axis. This gives a bias its gradient."""
        out[...] = self.cast(self.integer_sums(x.integers), "float32") * float(x.step)

    # Layers

    def scale_features(self, features: NDArray[Any], offsets: NDArray[Any], factors: NDArray[Any]) -> Array:
        """Scale raw [rows, channels, pixels] into [channels, pixels * rows]. What is missing becomes 0."""
        raw = self.cast(self.upload(features.reshape(len(features), -1)).T, "float32")
        x = (raw.reshape(len(offsets), -1) - self.upload(offsets[:, None])) * self.upload(factors[:, None])
        return self.clip(self.where(x == x, x, 0.0), FEATURE_LIMIT)

    def gate(self, x: Array, control: Array, slope: float) -> Array:
        """`x` where `control` is positive, and `x * slope` elsewhere: a leaky ReLU, and also its gradient."""
        return self.where(control > 0, x, x * slope)

    def windows(self, image: Array, size: int, stride: int) -> list[Array]:
        """For each place in a window, row by row, a view of that pixel of every window."""
        height, width = (extent - size + 1 for extent in image.shape[1:3])
        places = [(down, across) for down in range(size) for across in range(size)]
        return [image[:, y : y + height : stride, x : x + width : stride] for y, x in places]

    def unfold(self, image: Array, size: int, stride: int, padding: int) -> Array:
        """Copy out the patches that a convolution multiplies (im2col).

        It goes from [channels, height, width, rows] to [channels, size, size, new height, new width, rows].
        """
        dtype = self.type_of(image)
        if padding:
            padded = self.zeros(_padded(image.shape, padding), dtype)
            padded[:, padding:-padding, padding:-padding] = image
            image = padded
        windows = self.windows(image, size, stride)
        patches = self.zeros((len(image), size, size, *windows[0].shape[1:]), dtype)
        for place, pixels in enumerate(windows):
            patches[:, place // size, place % size] = pixels
        return patches

    def fold(self, patches: Array, shape: tuple[int, ...], stride: int, padding: int) -> Array:
        """The gradient of `unfold`. Each pixel adds its shares in the order of `windows`."""
        size = patches.shape[1]
        image = self.zeros(_padded(shape, padding), "float32")
        for place, pixels in enumerate(self.windows(image, size, stride)):
            pixels[...] += patches[:, place // size, place % size]
        return self.copy(image[:, padding:-padding, padding:-padding]) if padding else image

    def max_pool(self, image: Array, size: int) -> tuple[Array, Array]:
        """Each window's largest pixel, and the first place that holds it."""
        best, *others = self.windows(image, size, size)
        winners = self.zeros(tuple(best.shape), "int16")
        for place, pixels in enumerate(others, 1):
            is_better = pixels > best
            best, winners = self.where(is_better, pixels, best), self.where(is_better, place, winners)
        return best, winners

    def max_unpool(self, gradient: Array, winners: Array, shape: tuple[int, ...], size: int) -> Array:
        image = self.zeros(shape, "float32")
        for place, pixels in enumerate(self.windows(image, size, size)):
            pixels[...] = self.where(winners == place, gradient, 0.0)
        return image

    def channel_sums(self, a: Array, b: Array) -> tuple[Floats, Floats]:
        """For each channel, the sums of a and of a * b, both quantized to 16 bits first."""
        a_factor, a_step = self.grid(self.peak(a), INT16_LEVELS)
        b_factor, b_step = (a_factor, a_step) if b is a else self.grid(self.peak(b), INT16_LEVELS)
        sums, products = self.integer_channel_sums(a, a_factor, b, b_factor)
        return sums * float(a_step), products * (float(a_step) * float(b_step))

    def integer_channel_sums(self, a: Array, a_factor: float, b: Array, b_factor: float) -> NDArray[np.int64]:
        a, b = self.cast(self.rint(a * a_factor), "int32"), self.cast(self.rint(b * b_factor), "int32")
        return np.stack([self.download(self.integer_sums(a)), self.download(self.integer_sums(a * b))])

    def affine(self, x: Array, gain: Floats, shift: Floats) -> Array:
        """Multiply and shift `x`, [channels, values], by one gain and one shift for each channel."""
        return x * self.upload_floats(gain[:, None]) + self.upload_floats(shift[:, None])

    def affine_pair(self, x: Array, gain: Floats, other: Array, other_gain: Floats, shift: Floats) -> Array:
        return x * self.upload_floats(gain[:, None]) + self.affine(other, other_gain, shift)

    def saturate(self, x: Array) -> Array:
        """Clip `x` to VALUE_LIMIT."""
        return x if self.peak(x) <= VALUE_LIMIT else self.clip(x, VALUE_LIMIT)

    # Optimisers

    def blend(self, average: Array, keep: float, x: Array, take: float) -> None:
        """Update a running average in place."""
        blended = average * keep + x * take
        average[...] = self.where(abs(blended) < SMALLEST_AVERAGE, 0.0, blended)

    def divide_by_root(self, x: Array, gain: float, squares: Array, epsilon: float) -> Array:
        return self.divide(x * gain, self.sqrt(squares) + epsilon)

    def is_finite(self, x: Array) -> bool:
        return math.prod(x.shape) == 0 or math.isfinite(self.peak(x))

    # Algorithm 1

    def look_ahead(
        self, origin: Array, tally: Array, step: float, residual: Array, rate: float, out: Array
    ) -> None:
        """Write the weights as they will be once the whole residual has been sent.

        `origin` holds the initial weights, `step` is how far one vote moves a weight, and `rate` is the
        learning rate. The arrays are [parameters].
        """
        out[...] = origin - (self.cast(tally, "float32") * step + residual * rate)

    def load_tally(self, compact: CompactTally) -> Array:
        """Copy a compact tally into the form that this back end keeps. Here that is plain int32."""
        return self.upload(expand_tally(compact))

    def tally_entries(self, tally: Array) -> Array:
        """This back end's tally as plain int32, which `look_ahead` takes."""
        return tally

    def add_votes(self, tally: Array, message_map: bytes) -> None:
        add_to_tally(tally, message_map)

    def compact_tally(self, tally: Array) -> CompactTally:
        return compact_tally(self.download(tally))

    def drain(self, residual: Array, direction: Array, multiplier: float, tau: float) -> tuple[bytes, float]:
        """Add `direction * multiplier` to the residual, and take one tau from each entry that is beyond tau.

        Returns the message map of those entries, and the residual's peak before they were taken. This is the
        dead-reckoning scheme of the paper's "Training".
        """
        residual += direction * multiplier
        peak = self.peak(residual)
        indices = np.flatnonzero(abs(residual) > tau)
        crossed = residual[indices]
        residual[indices] = crossed - np.copysign(np.float32(tau), crossed)
        return pack_message_map(indices, crossed > 0), peak

    # Sequences of the above, which a back end may do in fewer passes over memory

    def round_features(
        self,
        features: NDArray[Any],
        offsets: NDArray[Any],
        factors: NDArray[Any],
        levels: int,
        each_row: bool,
    ) -> QuantizedTensor:
        """Scale raw rows and quantize them, as [features, rows]. Each feature has an offset and a factor."""
        x = self.scale_features(features, offsets, factors)
        return self.round_each_row(x, levels) if each_row else self.quantize(x, levels)

    def round_ahead(
        self,
        origin: Array,
        tally: Array,
        step: float,
        residual: Array,
        rate: float,
        out: Array,
        matrices: MatrixLayout,
        levels: int,
    ) -> list[QuantizedTensor]:
        """Compute the look-ahead weights, and return each matrix among them quantized.

        `out` gets the weights outside the matrices, such as biases. A back end need not write the rest of it.
        """
        self.look_ahead(origin, self.tally_entries(tally), step, residual, rate, out)
        places = zip(matrices.spans, matrices.shapes, strict=True)
        return [self.quantize(out[span].reshape(shape), levels) for span, shape in places]

    def gated_product(
        self, a: QuantizedTensor, b: QuantizedTensor, bias: Array, slope: float, control: Array = None
    ) -> tuple[Array, float]:
        """A product and then `gate`, by `control` or else by the product itself. Also returns the peak."""
        x = self.product(a, b, bias)
        gated = self.gate(x, x if control is None else control, slope)
        return gated, self.peak(gated)

    def drain_products(
        self,
        residual: Array,
        gradient: Array,
        matrices: MatrixLayout,
        factors: Sequence[Factors],
        multiplier: float,
        tau: float,
    ) -> tuple[bytes, float]:
        """`drain` for a gradient whose matrices are each still given as two factors.

        `gradient` holds the entries outside the matrices. A back end need not write the products to it.
        """
        for span, shape, (a, b) in zip(matrices.spans, matrices.shapes, factors, strict=True):
            self.product(a, b, out=gradient[span].reshape(shape))
        return self.drain(residual, gradient, multiplier, tau)

    def score_classes(self, outputs: Array, targets: NDArray[Any]) -> tuple[float, float, Array]:
        """The mean cross-entropy, the accuracy and the gradient, for outputs within VALUE_LIMIT."""
        outputs = self.download(outputs)
        losses, gradient = cross_entropy(HOST, outputs, targets)
        return exact_mean(losses), compute_accuracy(guess_classes(outputs), targets), self.upload(gradient)


@lru_cache(maxsize=16)
def _dither(count: int) -> NDArray[np.float32]:
    """The golden-ratio sequence, on 4,096 points strictly inside (-0.5, 0.5)."""
    top_bits = np.arange(count, dtype=np.uint32) * np.uint32(GOLDEN_RATIO) >> np.uint32(20)
    return (top_bits.astype(np.float32) - np.float32(2047.5)) * np.float32(1 / 4096)


def _padded(shape: tuple[int, ...], padding: int) -> tuple[int, ...]:
    channels, height, width, rows = shape
    return channels, height + 2 * padding, width + 2 * padding, rows
