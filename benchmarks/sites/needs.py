"""How many bytes each site has to receive, if nothing reaches it twice and sending costs nothing extra."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple


class Delivery(NamedTuple):
    """One thing that some sites have and others must get."""

    kind: str
    size: int
    holders: frozenset[str]
    readers: frozenset[str]


def count_needed(
    deliveries: Iterable[Delivery], sites: Iterable[str], listening: Collection[str]
) -> dict[str, Counter[str]]:
    """By site and kind.

    Sites behind NAT cannot reach each other, so what only they hold and read passes once through the first
    listening site. If a listening site holds or reads it, the others can get it from there.
    """
    needed = {site: Counter[str]() for site in sites}
    for kind, size, holders, readers in deliveries:
        for site in readers - holders:
            needed[site][kind] += size
        if readers - holders and (holders | readers).isdisjoint(listening):
            needed[next(iter(listening))]["relayed"] += size
    return needed
