"""The instructions that pack bytes into panels. They read nothing beyond the edges of a matrix."""

from llvmlite import ir
from numba.core import cgutils

from chain.work.backends.instructions import (
    BYTE,
    GROUP,
    HAS_VNNI,
    INDEX,
    LANES,
    VECTOR_BYTES,
    WORD,
    Value,
    VectorCodeWriter,
    instruction,
)


def _load_masked(
    code: VectorCodeWriter, source: Value, stride: Value, lines: Value, count: Value, shape: tuple[int, int]
) -> list[Value]:
    """Load a block of `shape`, of which only `lines` lines of `count` bytes exist. The rest is zero."""
    builder, (height, width) = code.builder, shape
    kind, loaded = ir.VectorType(BYTE, width), []
    for line in range(height):
        each = builder.select(builder.icmp_signed(">", lines, INDEX(line)), count, INDEX(0))
        pointer, limit = code.at(source, stride, line), builder.trunc(code.at_most(each, width), BYTE)
        mask = builder.icmp_signed("<", kind(list(range(width))), code.spread(limit, width))
        loaded.append(code.call(f"llvm.masked.load.v{width}i8.p0", kind, pointer, WORD(1), mask, kind(None)))
    return loaded


def _load_staged(
    code: VectorCodeWriter, source: Value, stride: Value, lines: Value, count: Value, shape: tuple[int, int]
) -> list[Value]:
    """`_load_masked` for AVX2, which has no byte masks: a block at an edge is first copied among zeros."""
    builder, (height, width) = code.builder, shape
    lines, count = code.at_most(lines, height), code.at_most(count, width)
    is_at_edge = builder.icmp_signed("<", builder.mul(lines, count), INDEX(height * width))
    stage = cgutils.alloca_once(builder, BYTE, size=height * width)
    with builder.if_then(is_at_edge, likely=False):
        cgutils.memset(builder, stage, INDEX(height * width), 0)
        with cgutils.for_range(builder, lines) as line:
            start = code.at(source, builder.mul(stride, line.index))
            cgutils.raw_memcpy(builder, code.at(stage, line.index, width), start, count, 1)
    source, stride = (
        builder.select(is_at_edge, stage, source),
        builder.select(is_at_edge, INDEX(width), stride),
    )
    return [code.load(code.at(source, stride, line), ir.VectorType(BYTE, width)) for line in range(height)]


_load_lines = _load_masked if HAS_VNNI else _load_staged


@instruction
def interleave(
    code: VectorCodeWriter, source: Value, stride: Value, terms: Value, lanes: Value, flip: Value, out: Value
) -> None:
    """Write one vector of a panel, from up to 4 lines that each hold one term of up to 16 lanes."""
    lines = _load_lines(code, source, stride, terms, lanes, (GROUP, LANES))
    low, high = (code.shuffle(lines[start], lines[start + 1], list(range(2 * LANES))) for start in (0, 2))
    order = [term * LANES + lane for lane in range(LANES) for term in range(GROUP)]
    code.store(code.flip(code.shuffle(low, high, order), flip), out)


@instruction
def transpose(
    code: VectorCodeWriter, source: Value, stride: Value, lanes: Value, terms: Value, flip: Value, out: Value
) -> None:
    """Write 16 vectors of a panel, from up to 16 lines that each hold up to 64 terms of one lane."""
    lines = [
        code.flip(line, flip)
        for line in _load_lines(code, source, stride, lanes, terms, (LANES, VECTOR_BYTES))
    ]
    half = LANES // 2
    zips = [[start + place + side for place in range(half) for side in (0, LANES)] for start in (0, half)]
    # Four perfect shuffles of 16 lines transpose them.
    for _ in range(4):
        lines = [code.shuffle(lines[i], lines[i + half], order) for i in range(half) for order in zips]
    for place, line in enumerate(lines):
        code.store(line, code.at(out, place, LANES))
