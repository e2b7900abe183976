"""The sites that a gateway turns away."""

from actors.core.context import Context
from chain.storage import Table

BAN_MS = 24 * 3_600_000
# For what is not provable, such as a flood, a site is only kept out for a while.
COOLING_MS = 60_000
_MAX_BANS = 4_096
# By site: until when, and why.
_BANS = Table(b"B", tuple[int, str])


class Bans:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.sites = dict(_BANS.items(context.store))
        # Keys cost nothing, so a stranger's address is kept out too. Known sites at that address are not.
        self._hosts: dict[str, int] = {}

    def add(self, site: bytes, duration_ms: int, reason: str, host: str = "") -> None:
        now_ms = self._context.now_ms
        self.sites[site] = max(self.sites.get(site, (0, "")), (now_ms + duration_ms, reason))
        _BANS.put(self._context.store, site, self.sites[site])
        if len(self.sites) > _MAX_BANS:
            self._lift(min(self.sites, key=self.sites.__getitem__))
        if host:
            self._hosts = dict(list(self._hosts.items())[-_MAX_BANS:]) | {host: now_ms + COOLING_MS}

    def find_reason(self, site: bytes) -> str | None:
        until_ms, reason = self.sites.get(site, (0, ""))
        if until_ms and until_ms <= self._context.now_ms:
            self._lift(site)
        return reason if until_ms > self._context.now_ms else None

    def has_host(self, host: str) -> bool:
        return self._hosts.get(host, 0) > self._context.now_ms

    def _lift(self, site: bytes) -> None:
        del self.sites[site]
        _BANS.delete(self._context.store, site)
