"""How supervisors share the training data: each keeps all of it, or one Reed-Solomon shard of it."""

from collections.abc import Mapping, Sequence

from chain.codec import decode, encode
from chain.crypto.threshold import compute_threshold
from chain.errors import Reason, require
from chain.task.spec.definition import TaskDefinition
from chain.task.spec.reed_solomon import MAX_SHARDS, derive_shard


def count_needed_shards(definition: TaskDefinition, supervisors: int) -> int:
    """How many supervisors' shards it takes to rebuild the data (the paper's "Data storage").

    With Reed-Solomon that is the signing threshold, so the data lasts as long as the committee can work.
    """
    return compute_threshold(supervisors) if definition.storage == "reed_solomon" else 1


def make_shard(fragments: Sequence[bytes], needed: int, number: int) -> bytes:
    """A supervisor's shard is numbered by its seat, and recruits add seats."""
    whole = encode(fragments)
    if needed == 1:
        return whole
    size = -(-(len(whole) + 8) // needed)
    padded = (len(whole).to_bytes(8, "big") + whole).ljust(size * needed, b"\0")
    _check_number(number)
    return derive_shard({it: padded[it * size : (it + 1) * size] for it in range(needed)}, number)


def _check_number(number: int) -> None:
    require(0 <= number < MAX_SHARDS, Reason.BAD_FRAGMENT, f"there are only {MAX_SHARDS} shards")


def join_shards(shards: Mapping[int, bytes]) -> tuple[bytes, ...]:
    """From exactly as many shards as are needed. The caller checks the fragments against their hashes."""
    whole = next(iter(shards.values()))
    if len(shards) > 1:
        require(all(len(shard) == len(whole) > 0 for shard in shards.values()), Reason.BAD_FRAGMENT)
        for number in shards:
            _check_number(number)
        padded = b"".join(derive_shard(shards, number) for number in range(len(shards)))
        whole = padded[8 : 8 + int.from_bytes(padded[:8], "big")]
    fragments: tuple[bytes, ...] = decode(tuple[bytes, ...], whole)
    return fragments
