"""The short form in which a large message map is sent and stored: about a byte for each entry, not four.

Each entry becomes twice its distance from the one before, plus its sign. Those numbers are small, so their
bytes are regrouped by significance, lowest first, and each group is deflated with a code of its own.

Two builds of zlib may deflate the same bytes differently. That does no harm, since every hash and signature
covers the map itself, and never this form.
"""

import zlib

import numpy as np

from chain.codec import U32, Record
from chain.errors import Invalid, Reason, require
from chain.work import ENTRY

# A smaller map weighs about as much as the rest of its message, and comes from an iteration so short that
# deflating would slow it down.
MIN_COMPRESSED_ENTRIES = 512
_HEADERLESS = -zlib.MAX_WBITS


class CompressedMap(Record, frozen=True, tag="deflate"):
    """A message map in its short form."""

    count: U32
    data: bytes

    def expand(self) -> bytes:
        """The map's own bytes. They have yet to pass `check_message_map`."""
        size = self.count * ENTRY.itemsize
        # Or a few bytes could make their reader fill its memory, and a relay could pad a message at will.
        require(0 < self.count <= 8 * len(self.data) < 8 * size, Reason.BAD_MESSAGE_MAP, "its size is false")
        inflater = zlib.decompressobj(_HEADERLESS)
        try:
            planes = inflater.decompress(self.data, size + 1)
        except zlib.error:
            raise Invalid(Reason.BAD_MESSAGE_MAP, "it does not inflate") from None
        is_whole = len(planes) == size and inflater.eof and not inflater.unused_data
        require(is_whole, Reason.BAD_MESSAGE_MAP, "it inflates to another size")
        numbers = np.empty(self.count, ENTRY)
        for place, plane in enumerate(np.frombuffer(planes, np.uint8).reshape(ENTRY.itemsize, -1)):
            numbers.view(np.uint8)[place :: ENTRY.itemsize] = plane
        indices = np.cumsum(numbers >> 1, dtype=np.uint32)
        return (indices ^ numbers << 31).astype(ENTRY, copy=False).tobytes()


def compress_map(message_map: bytes) -> bytes | CompressedMap:
    """The short form of a well-formed map, or the map itself where that would gain little or be refused."""
    count, rest = divmod(len(message_map), ENTRY.itemsize)
    if count < MIN_COMPRESSED_ENTRIES or rest:
        return message_map
    entries = np.frombuffer(message_map, ENTRY)
    numbers = entries << 1
    numbers[1:] -= entries[:-1] << 1
    numbers |= entries >> 31
    planes = numbers.astype(ENTRY, copy=False).view(np.uint8).reshape(count, ENTRY.itemsize).T
    deflater, parts = zlib.compressobj(wbits=_HEADERLESS, strategy=zlib.Z_RLE), []
    for plane in planes:
        parts += [deflater.compress(plane.tobytes()), deflater.flush(zlib.Z_BLOCK)]
    data = b"".join([*parts, deflater.flush()])
    return CompressedMap(count, data) if count <= 8 * len(data) < 8 * len(message_map) else message_map
