"""A limit on a rate, for each of many who pay."""

from collections.abc import Hashable

from actors.core.context import Context
from actors.core.token_bucket import TokenBucket

_MAX_PAYERS = 4_096


class Budgets:
    """They outlast connections, or a site could refill its own by dialling again."""

    def __init__(self, context: Context, per_second: int, burst: int) -> None:
        self._context, self._per_second, self._burst = context, per_second, burst
        # Least recently used first.
        self._buckets: dict[Hashable, TokenBucket] = {}

    def take(self, payer: Hashable, cost: int) -> bool:
        bucket = self._buckets.pop(payer, None) or TokenBucket(self._per_second, self._burst)
        self._buckets[payer] = bucket
        if len(self._buckets) > _MAX_PAYERS:
            del self._buckets[next(iter(self._buckets))]
        return bucket.take(self._context.now_ms, cost)
