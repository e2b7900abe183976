"""How supervisors share the training data: each keeps all of it, or one Reed-Solomon shard of it."""

from collections.abc import Mapping, Sequence

import zfec

from chain.codec import decode, encode
from chain.crypto.threshold import compute_threshold
from chain.errors import Reason, require
from chain.task.spec.definition import TaskDefinition

# A supervisor's shard is numbered by its seat, and recruits add seats.
MAX_SHARDS = 256


def count_needed_shards(definition: TaskDefinition, supervisors: int) -> int:
    """How many supervisors' shards it takes to rebuild the data (the paper's "Data storage").

    With Reed-Solomon that is the signing threshold, so the data lasts as long as the committee can work.
    """
    return compute_threshold(supervisors) if definition.storage == "reed_solomon" else 1


def make_shard(fragments: Sequence[bytes], needed: int, number: int) -> bytes:
    whole = encode(fragments)
    if needed == 1:
        return whole
    size = -(-(len(whole) + 8) // needed)
    padded = (len(whole).to_bytes(8, "big") + whole).ljust(size * needed, b"\0")
    blocks = tuple(padded[start : start + size] for start in range(0, len(padded), size))
    return bytes(zfec.Encoder(needed, MAX_SHARDS).encode(blocks, (number,))[0])


def join_shards(shards: Mapping[int, bytes]) -> tuple[bytes, ...]:
    """From exactly as many shards as are needed. The caller checks the fragments against their hashes."""
    whole = next(iter(shards.values()))
    if len(shards) > 1:
        require(all(len(shard) == len(whole) > 0 for shard in shards.values()), Reason.BAD_FRAGMENT)
        padded = b"".join(zfec.Decoder(len(shards), MAX_SHARDS).decode(list(shards.values()), list(shards)))
        whole = padded[8 : 8 + int.from_bytes(padded[:8], "big")]
    fragments: tuple[bytes, ...] = decode(tuple[bytes, ...], whole)
    return fragments
