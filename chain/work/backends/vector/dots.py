"""The one step of a product that differs between processors: adding a few products to each lane's sum."""

from llvmlite import ir

from chain.work.backends.instructions import BYTE, HAS_VNNI, LANES, WORD, WORDS, avx2_dot, vnni_dot
from chain.work.backends.vector.values import Value

_HALF = LANES // 2


def add_products(sums: Value, left: Value, right: Value, wide: bool) -> Value:
    """Each lane of an operand holds 2 int16 if wide, or else 4 int8. With VNNI, right bytes are unsigned."""
    raw = sums.raw
    if HAS_VNNI and wide:
        return Value(raw, raw.call("llvm.x86.avx512.vpdpwssd.512", WORDS, sums.ir, right.ir, left.ir))
    if HAS_VNNI:
        return Value(raw, vnni_dot(raw, sums.ir, right.ir, left.ir))
    kind, halves = ir.VectorType(ir.IntType(16), 16) if wide else ir.VectorType(BYTE, 32), []
    for start in 0, _HALF:
        lanes = list(range(start, start + _HALF))
        a, b = (raw.builder.bitcast(side.shuffle(side, lanes).ir, kind) for side in (left, right))
        if wide:
            halves.append(raw.call("llvm.x86.avx2.pmadd.wd", ir.VectorType(WORD, _HALF), a, b))
        else:
            halves.append(avx2_dot(raw, a, b, is_signed=True))
    return sums + Value(raw, raw.shuffle(halves[0], halves[1], list(range(LANES))))
