"""Rounds one run of 16 lines of an operand, and packs it as a panel for the product kernel.

Each line has a lane, so the Hadamard transform, the peak and the length are plain operations between vectors.
A panel is a row of vectors: the lines' steps, their sums' starting values, and then one vector for each group
of terms, which has 4 bytes or 2 halves of a word in each lane. Whatever lies beyond the edges counts as 0.
"""

from dataclasses import dataclass
from typing import TypeVar

from chain.work.backends.instructions import ADD_128, HAS_VNNI, LANES
from chain.work.backends.vector.dots import add_products
from chain.work.backends.vector.language import ROUNDER, KernelWriter
from chain.work.backends.vector.values import Floats, Value, Words
from chain.work.numerics.operands import (
    HADAMARD_DISTANCES,
    HADAMARD_TERMS,
    coarse_factor,
    narrow_scale,
    round_coarsely,
    wide_scale,
)

# Where a panel's parts begin, in words.
STEPS, STARTS, GROUPS = 0, LANES, 2 * LANES

Count = TypeVar("Count", Value, int)


@dataclass(frozen=True)
class Lines:
    """Up to 16 lines of an operand, from their first term in a run. One of the two strides is 1."""

    first: Floats
    count: Value
    terms: Value
    line_stride: Value
    term_stride: Value


def count_groups(terms: Count, wide: bool) -> Count:
    """The vectors of whole numbers in a panel."""
    return (
        (terms + 1) // 2 if wide else (terms + (HADAMARD_TERMS - 1)) // HADAMARD_TERMS * (HADAMARD_TERMS // 4)
    )


def pack_wide(code: KernelWriter, lines: Lines, stage: Floats, panel: Words) -> None:
    """`stage` has room for a vector for each term of a run."""
    peak = code.variable(code.words(0))
    with code.loop(0, lines.terms, LANES) as term:
        vectors = _load_block(code, lines, term, stage + term * LANES)
        for place, vector in enumerate(vectors):
            (stage + (term + place) * LANES).store(vector)
        peak.set(_raise_peak(code, peak.get(), vectors))
    coarse, squares = coarse_factor(code, peak.get().as_floats()), code.variable(code.words(0))
    groups = count_groups(lines.terms, wide=True)
    with code.loop(0, groups) as group:
        pair = [round_coarsely(code, (stage + (group * 2 + i) * LANES).load(), coarse) for i in range(2)]
        word = _pack_word(pair)
        squares.set(add_products(squares.get(), word, word, wide=True))
    factor, step = wide_scale(code, peak.get().as_floats(), squares.get().to_floats())
    with code.loop(0, groups) as group:
        pair = [(stage + (group * 2 + i) * LANES).load() * factor for i in range(2)]
        (panel + GROUPS + group * LANES).store(_pack_word(pair))
    (panel + STEPS).store(step.as_words())
    (panel + STARTS).store(code.words(0))


def pack_narrow(code: KernelWriter, lines: Lines, stage: Floats, panel: Words, is_right: bool) -> None:
    """VNNI multiplies unsigned bytes by signed ones, so there a right panel has 128 added to every byte.

    To make up for that, the sums of a left panel's line start at -128 times the line's own sum.
    """
    groups, peak = count_groups(lines.terms, wide=False), code.variable(code.words(0))
    # The first four stages of the transform stay within 16 terms, which fit the registers.
    with code.loop(0, groups * 4, LANES) as term:
        vectors = _load_block(code, lines, term, stage + term * LANES)
        for distance in HADAMARD_DISTANCES[:-1]:
            vectors = [
                vectors[i - distance] - vector if i & distance else vector + vectors[i + distance]
                for i, vector in enumerate(vectors)
            ]
        for place, vector in enumerate(vectors):
            (stage + (term + place) * LANES).store(vector)
    with code.loop(0, groups * 4, HADAMARD_TERMS) as term, code.loop(term, term + LANES, 4) as first:
        sizes = []
        for low in (stage + (first + i) * LANES for i in range(4)):
            high = low + HADAMARD_DISTANCES[-1] * LANES
            a, b = low.load(), high.load()
            sizes += [a + b, a - b]
            low.store(sizes[-2])
            high.store(sizes[-1])
        peak.set(_raise_peak(code, peak.get(), sizes))
    factor, step = narrow_scale(code, peak.get().as_floats())
    offset, sums = code.words(ADD_128), code.variable(code.words(0))
    with code.loop(0, groups) as group:
        word = _pack_word([(stage + (group * 4 + i) * LANES).load() * factor for i in range(4)])
        (panel + GROUPS + group * LANES).store(word ^ offset if HAS_VNNI and is_right else word)
        if HAS_VNNI and not is_right:
            sums.set(add_products(sums.get(), word, offset, wide=False))
    (panel + STEPS).store(step.as_words())
    (panel + STARTS).store(0 - sums.get())


def _raise_peak(code: KernelWriter, peak: Value, vectors: list[Value]) -> Value:
    """Magnitudes order as their bit patterns do, with NaN last, so a peak is kept as int32."""
    for vector in vectors:
        peak = code.larger(abs(vector).as_words(), peak)
    return peak


def _pack_word(terms: list[Value]) -> Value:
    """Rounds 2 or 4 vectors to whole numbers, and puts them side by side in each lane, the first lowest."""
    bits = 32 // len(terms)
    first, *others = ((term + ROUNDER).as_words() & ((1 << bits) - 1) for term in terms)
    for place, other in enumerate(others, 1):
        first |= other << bits * place
    return first


def _load_block(code: KernelWriter, lines: Lines, term: Value, spare: Floats) -> list[Value]:
    """A vector for each of 16 terms. It reads nothing beyond the edges, and may write 16 spare vectors."""
    is_turned, terms = lines.term_stride.equals(1), lines.terms - term
    first = lines.first + term * lines.term_stride
    # As it lies in memory, the block has `height` rows of `width` neighbouring numbers.
    height, width = code.where(is_turned, lines.count, terms), code.where(is_turned, terms, lines.count)
    stride = code.where(is_turned, lines.line_stride, lines.term_stride)
    is_at_edge = (height < LANES) | (width < LANES)
    with code.when(is_at_edge), code.loop(0, LANES) as row:
        (spare + row * LANES).store((first + row * stride).load(code.where(row < height, width, 0)))
    # The processor's own prefetcher cannot guess where the next panels' numbers lie.
    ahead = first + code.where(is_turned, stride * LANES, 2 * LANES)
    source = Floats(code.raw, code.builder.select(is_at_edge.ir, spare.ir, first.ir))
    source_stride = code.where(is_at_edge, LANES, stride)
    block = []
    for place in range(LANES):
        (ahead + stride * place).prefetch()
        block.append(code.variable((source + source_stride * place).load()))
    with code.when(is_turned):
        for variable, vector in zip(block, _transpose([each.get() for each in block]), strict=True):
            variable.set(vector)
    return [variable.get() for variable in block]


def _transpose(vectors: list[Value]) -> list[Value]:
    """Each stage swaps the off-diagonal squares of one size, inside squares of twice that size."""
    for size in 1, 2, 4, 8:
        low = [LANES + lane - size if lane & size else lane for lane in range(LANES)]
        high = [LANES + lane if lane & size else lane + size for lane in range(LANES)]
        vectors = [
            vectors[i - size].shuffle(vector, high) if i & size else vector.shuffle(vectors[i + size], low)
            for i, vector in enumerate(vectors)
        ]
    return vectors
