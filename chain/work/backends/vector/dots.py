"""The one step of a product that differs between processors: adding a few products to each lane's sum.

Each lane of an operand holds 2 int16 in a wide product, and 4 bytes in a narrow one. The left bytes are
signed and the right ones unsigned, since those are what x86 multiplies.
"""

from llvmlite import ir

from chain.work.backends.instructions import BYTE, LANES, WORD, WORDS, avx2_dot, vnni_dot
from chain.work.backends.vector.values import Register

_HALF = LANES // 2
_SHORT = ir.IntType(16)
_SHORTS = ir.VectorType(_SHORT, 2 * LANES)


class PortableDots:
    """In plain arithmetic, for which LLVM picks instructions on any processor."""

    # The rows and the right panels of a tile. Its sums should fill half of the processor's registers.
    tile_rows, tile_panels = 2, 1
    # Whether a narrow product adds each two neighbouring terms in 16 bits; see `overflows.py`.
    saturates = False

    def add_wide(self, sums: Register, left: Register, right: Register) -> Register:
        builder, words = sums.raw.builder, ir.VectorType(WORD, 2 * LANES)
        a, b = (builder.sext(builder.bitcast(side.ir, _SHORTS), words) for side in (left, right))
        products = Register(sums.raw, builder.mul(a, b))
        even, odd = (products.shuffle(products, list(range(first, 2 * LANES, 2))) for first in (0, 1))
        return sums + (even + odd)

    def add_narrow(self, sums: Register, left: Register, right: Register) -> Register:
        """As two wide steps: one for the even bytes, and one for the odd."""
        signed = Register(sums.raw, sums.raw.builder.bitcast(left.ir, _SHORTS))
        sums = self.add_wide(sums, signed << 8 >> 8, right & 0x00FF00FF)
        return self.add_wide(sums, signed >> 8, right >> 8 & 0x00FF00FF)


class Avx2Dots(PortableDots):
    """With AVX2's multiply-adds, on half of the lanes at a time."""

    tile_rows, tile_panels = 4, 1
    saturates = True

    def add_wide(self, sums: Register, left: Register, right: Register) -> Register:
        raw, pairs = sums.raw, _pair_halves(left, right, ir.VectorType(_SHORT, 16))
        low, high = (raw.call("llvm.x86.avx2.pmadd.wd", ir.VectorType(WORD, _HALF), *pair) for pair in pairs)
        return sums + Register(raw, raw.shuffle(low, high, list(range(LANES))))

    def add_narrow(self, sums: Register, left: Register, right: Register) -> Register:
        raw, pairs = sums.raw, _pair_halves(left, right, ir.VectorType(BYTE, 32))
        low, high = (avx2_dot(raw, a, b, is_signed=False) for a, b in pairs)
        return sums + Register(raw, raw.shuffle(low, high, list(range(LANES))))


class VnniDots(PortableDots):
    """With AVX-512 VNNI, which multiplies and adds in one instruction."""

    tile_rows, tile_panels = 8, 2

    def add_wide(self, sums: Register, left: Register, right: Register) -> Register:
        name = "llvm.x86.avx512.vpdpwssd.512"
        return Register(sums.raw, sums.raw.call(name, WORDS, sums.ir, right.ir, left.ir))

    def add_narrow(self, sums: Register, left: Register, right: Register) -> Register:
        return Register(sums.raw, vnni_dot(sums.raw, sums.ir, right.ir, left.ir))


def _pair_halves(left: Register, right: Register, kind: ir.Type) -> list[list[ir.Value]]:
    """The low lanes of both operands, and then the high ones, each of which fills a register of AVX2."""
    return [
        [left.raw.builder.bitcast(side.shuffle(side, lanes).ir, kind) for side in (left, right)]
        for lanes in (list(range(_HALF)), list(range(_HALF, LANES)))
    ]
