"""Rounds one run of 16 lines of an operand, and packs it as a panel for the product kernel.

Each line has a lane, so the Hadamard transform, the peak and the length are plain operations between vectors.
A panel is a row of vectors: the lines' steps, their sums' starting values, and then one vector for each group
of terms, which has 4 bytes or 2 halves of a word in each lane. Whatever lies beyond the edges counts as 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

from chain.work.backends.instructions import ADD_128, LANES
from chain.work.backends.vector.dots import PortableDots
from chain.work.backends.vector.language import ROUNDER, KernelWriter
from chain.work.backends.vector.overflows import find_overflows, list_overflows
from chain.work.backends.vector.values import FloatPointer, Register, WordPointer
from chain.work.numerics.operands import (
    HADAMARD_TERMS,
    coarse_factor,
    narrow_scale,
    round_coarsely,
    wide_scale,
)

# Where a panel's parts begin, in words.
STEPS, STARTS, GROUPS = 0, LANES, 2 * LANES

Count = TypeVar("Count", Register, int)


@dataclass(frozen=True)
class Lines:
    """Up to 16 lines of an operand, from their first term in a run. One of the two strides is 1."""

    first: FloatPointer
    count: Register
    terms: Register
    line_stride: Register
    term_stride: Register


def count_groups(terms: Count, wide: bool) -> Count:
    """The vectors of whole numbers in a panel."""
    return (
        (terms + 1) // 2 if wide else (terms + (HADAMARD_TERMS - 1)) // HADAMARD_TERMS * (HADAMARD_TERMS // 4)
    )


def pack_wide(
    code: KernelWriter, dots: PortableDots, lines: Lines, stage: FloatPointer, panel: WordPointer
) -> None:
    """`stage` has room for a vector for each term of a run."""
    peak = code.variable(code.words(0))

    def measure(vectors: list[Register]) -> list[Register]:
        peak.set(_raise_peak(code, peak.get(), vectors))
        return vectors

    _stage_terms(code, lines, lines.terms, stage, measure)
    coarse, squares = coarse_factor(code, peak.get().as_floats()), code.variable(code.words(0))
    groups = count_groups(lines.terms, wide=True)
    with code.loop(0, groups) as group:
        pair = [round_coarsely(code, (stage + (group * 2 + i) * LANES).load(), coarse) for i in range(2)]
        word = _pack_word(pair)
        squares.set(dots.add_wide(squares.get(), word, word))
    factor, step = wide_scale(code, peak.get().as_floats(), squares.get().to_floats())
    with code.loop(0, groups) as group:
        pair = [(stage + (group * 2 + i) * LANES).load() * factor for i in range(2)]
        (panel + GROUPS + group * LANES).store(_pack_word(pair))
    (panel + STEPS).store(step.as_words())


def pack_narrow_right(code: KernelWriter, lines: Lines, stage: FloatPointer, panel: WordPointer) -> None:
    """Every byte has 128 added, which makes it unsigned."""
    factor = _stage_narrow(code, lines, stage, panel)
    with code.loop(0, count_groups(lines.terms, wide=False)) as group:
        word = _pack_word([(stage + (group * 4 + i) * LANES).load() * factor for i in range(4)])
        (panel + GROUPS + group * LANES).store(word ^ code.words(ADD_128))


def pack_narrow_left(
    code: KernelWriter, dots: PortableDots, lines: Lines, stage: FloatPointer, panel: WordPointer
) -> None:
    """To make up for what the right bytes have had added, a line's sums start at -128 times its own sum."""
    factor, sums = _stage_narrow(code, lines, stage, panel), code.variable(code.words(0))
    overflows = find_list(panel, lines.terms)
    if dots.saturates:
        overflows.write(code.whole(0))
    # Four groups have a word for each bit of an int64.
    with code.loop(0, count_groups(lines.terms, wide=False), 4) as first:
        bits = code.variable(code.whole(0))
        with code.loop(first, first + 4) as group:
            terms = [(stage + (group * 4 + i) * LANES).load() * factor for i in range(4)]
            word = _pack_word(terms)
            (panel + GROUPS + group * LANES).store(word)
            sums.set(dots.add_narrow(sums.get(), word, code.words(ADD_128)))
            bits.set(bits.get() | find_overflows(terms) << (group - first) * LANES)
        if dots.saturates:
            list_overflows(code, bits.get(), first * LANES, panel + GROUPS, overflows)
    (panel + STARTS).store(0 - sums.get())


def find_list(panel: WordPointer, terms: Register) -> WordPointer:
    """Where a narrow left panel has its list of overflows, if it needs one."""
    return panel + GROUPS + count_groups(terms, wide=False) * LANES


def _stage_narrow(code: KernelWriter, lines: Lines, stage: FloatPointer, panel: WordPointer) -> Register:
    """Leaves the transformed run in `stage`, and writes the steps. Gives the factor to round with."""
    padded, peak = count_groups(lines.terms, wide=False) * 4, code.variable(code.words(0))
    # The transform's first two stages mix 4 neighbours, and its last three mix 8 terms that are 4 apart.
    _stage_terms(code, lines, padded, stage, _mix)
    with code.loop(0, padded, HADAMARD_TERMS) as block, code.loop(block, block + 4) as first:
        places = [stage + (first + i) * LANES for i in range(0, HADAMARD_TERMS, 4)]
        vectors = _mix([place.load() for place in places])
        for place, vector in zip(places, vectors, strict=True):
            place.store(vector)
        peak.set(_raise_peak(code, peak.get(), vectors))
    factor, step = narrow_scale(code, peak.get().as_floats())
    (panel + STEPS).store(step.as_words())
    return cast(Register, factor)


def _mix(vectors: list[Register]) -> list[Register]:
    """The Hadamard transform of a few vectors, nearest pairs first."""
    if len(vectors) == 1:
        return vectors
    half = len(vectors) // 2
    pairs = list(zip(_mix(vectors[:half]), _mix(vectors[half:]), strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _raise_peak(code: KernelWriter, peak: Register, vectors: list[Register]) -> Register:
    """Magnitudes order as their bit patterns do, with NaN last, so a peak is kept as int32."""
    for vector in vectors:
        peak = code.larger(abs(vector).as_words(), peak)
    return peak


def _pack_word(terms: list[Register]) -> Register:
    """Rounds 2 or 4 vectors to whole numbers, and puts them side by side in each lane, the first lowest."""
    bits = 32 // len(terms)
    first, *others = ((term + ROUNDER).as_words() & ((1 << bits) - 1) for term in terms)
    for place, other in enumerate(others, 1):
        first |= other << bits * place
    return first


def _stage_terms(
    code: KernelWriter,
    lines: Lines,
    count: Register,
    stage: FloatPointer,
    change: Callable[[list[Register]], list[Register]],
) -> None:
    """Writes a vector for each term, in whole blocks of 16. Each four pass through `change` on the way."""
    is_turned = lines.term_stride.equals(1)

    def write(term: Register, vectors: list[Register]) -> None:
        for place, vector in enumerate(change(vectors)):
            (stage + (term + place) * LANES).store(vector)

    with code.loop(0, count, LANES) as block:
        source, stride = _locate_block(code, lines, block)
        with code.when(is_turned), code.loop(0, LANES, 4) as term:
            quarters = [(source + term + stride * line).load_quarters(stride * 4) for line in range(4)]
            write(block + term, _transpose_quarters(quarters))
        with code.when(~is_turned), code.loop(0, LANES, 4) as term:
            write(block + term, [(source + stride * (term + place)).load() for place in range(4)])


def _locate_block(code: KernelWriter, lines: Lines, term: Register) -> tuple[FloatPointer, Register]:
    """Where 16 terms of 16 lines can be read, and the stride there. At an edge, that is a padded copy."""
    is_turned, terms, spare = lines.term_stride.equals(1), lines.terms - term, code.stack(LANES)
    first = lines.first + term * lines.term_stride
    # As it lies in memory, the block has `height` rows of `width` neighbouring numbers.
    height, width = code.where(is_turned, lines.count, terms), code.where(is_turned, terms, lines.count)
    stride = code.where(is_turned, lines.line_stride, lines.term_stride)
    is_at_edge = (height < LANES) | (width < LANES)
    with code.when(is_at_edge):
        rows = code.where(width > 0, code.smaller(code.larger(height, 0), LANES), 0)
        with code.loop(0, rows) as row:
            (spare + row * LANES).store((first + row * stride).load(width))
        with code.loop(rows, LANES) as row:
            (spare + row * LANES).store(code.constant(0.0))
    with code.when(~is_at_edge):
        # The processor's own prefetcher cannot guess where the next panels' numbers lie.
        ahead = first + code.where(is_turned, stride * LANES, 2 * LANES)
        for place in range(LANES):
            (ahead + stride * place).prefetch()
    source = FloatPointer(code.raw, code.builder.select(is_at_edge.ir, spare.ir, first.ir))
    return source, code.where(is_at_edge, LANES, stride)


def _transpose_quarters(vectors: list[Register]) -> list[Register]:
    """Transposes the square of 4 by 4 in each quarter of four vectors, by interleaving them twice."""
    low = [lane // 4 * 4 + lane % 4 // 2 + lane % 2 * LANES for lane in range(LANES)]
    high = [lane + 2 for lane in low]
    for _ in range(2):
        vectors = [vectors[i].shuffle(vectors[i + 2], order) for i in range(2) for order in (low, high)]
    return vectors
