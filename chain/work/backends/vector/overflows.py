"""Keeps a narrow product exact with AVX2, which adds each two neighbouring products in 16 bits.

A right byte is at most 255, so that sum fits if the two left bytes add up to at most 128 in magnitude. After
the Hadamard transform only about one left word in twenty has a pair that does not. Such a word keeps its even
bytes, and its odd ones go to a list, whose products are added one by one. That is quicker than the usual
cure, which moves the signs from one operand to the other in every step.

The list is a count, and then for each entry a position among the panel's groups and the bytes taken from it.
"""

from chain.work.backends.instructions import LANES
from chain.work.backends.vector.dots import PortableDots
from chain.work.backends.vector.language import KernelWriter
from chain.work.backends.vector.values import Register, WordPointer

_EVEN_BYTES = 0x00FF00FF
# Rounding adds at most a half to each term of a pair, and so at most 1 to this.
_SAFE_SUM = 127.0


def count_list_words(groups: int) -> int:
    """Enough for every word of a panel, in whole vectors."""
    return LANES + 2 * groups * LANES


def find_overflows(terms: list[Register]) -> Register:
    """A bit for each lane whose word might overflow, from its four terms before they are rounded."""
    return ((abs(terms[0] + terms[1]) > _SAFE_SUM) | (abs(terms[2] + terms[3]) > _SAFE_SUM)).as_bits()


def list_overflows(
    code: KernelWriter, bits: Register, start: Register, groups: WordPointer, entries: WordPointer
) -> None:
    """Bit i stands for the word at `groups + start + i`."""
    left, count = code.variable(bits), code.variable(entries.read())
    with code.repeat_while(lambda: ~left.get().equals(0)):
        position, entry = start + left.get().lowest_bit(), entries + 1 + count.get() * 2
        word = (groups + position).read()
        (groups + position).write(word & _EVEN_BYTES)
        entry.write(position)
        (entry + 1).write(word & ~_EVEN_BYTES)
        left.set(left.get() & (left.get() - 1))
        count.set(count.get() + 1)
    entries.write(count.get())


def add_overflows(
    code: KernelWriter, dots: PortableDots, entries: WordPointer, right: WordPointer, sums: WordPointer
) -> None:
    """Adds the list's products with a right panel's groups to `sums`, which has a vector for each row."""
    with code.loop(1, entries.read() * 2, 2) as place:
        position = (entries + place).read()
        total, columns = sums + (position & (LANES - 1)) * LANES, (right + (position & -LANES)).load()
        total.store(dots.add_narrow(total.load(), (entries + place + 1).spread(), columns))
