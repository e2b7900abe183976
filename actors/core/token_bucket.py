"""A limit on a rate that allows for bursts."""


class TokenBucket:
    """It starts full, and fills again at `per_second`."""

    def __init__(self, per_second: int, burst: int) -> None:
        self.per_second, self._burst = per_second, burst
        self._tokens, self._filled_ms = float(burst), 0

    def has(self, now_ms: int, cost: int) -> bool:
        self._tokens = min(self._tokens + (now_ms - self._filled_ms) * self.per_second / 1_000, self._burst)
        self._filled_ms = now_ms
        return self._tokens >= cost

    def take(self, now_ms: int, cost: int = 1) -> bool:
        if has_enough := self.has(now_ms, cost):
            self._tokens -= cost
        return has_enough

    def charge(self, cost: int) -> None:
        """For a cost that is known only afterwards. It may leave a debt, and a negative one is a refund."""
        self._tokens -= cost
