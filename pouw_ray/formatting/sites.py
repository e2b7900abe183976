"""A site as JSON: its links, how far its chain is behind, its traffic and its earnings.

What other sites say of themselves is a stranger's text. It leaves here with nothing that steers a terminal.
"""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from msgspec.structs import replace

from actors.cluster.errors import ClusterError
from actors.roles.catalogue import GATEWAY, find_role
from actors.roles.gateway.connection import Traffic
from actors.roles.gateway.status import DownloadStatus, GatewayStatus, LinkStatus, SiteStatus
from actors.roles.gateway.stored_status import SAVE_INTERVAL_MS
from actors.roles.replica import queries
from chain.storage import ReadableStore
from chain.task.spec.selection import TICKET_ROLES
from pouw_ray.data.cells import printable
from pouw_ray.formatting.descriptions import name_role
from pouw_ray.formatting.diagnoses import explain
from pouw_ray.formatting.gateway import NodeSource, Running, ask_gateway, read_saved_status
from pouw_ray.formatting.money import to_coins

P = ParamSpec("P")
T = TypeVar("T")

RECENT_BLOCKS = 200
# A block that is on its way does not put a site out of sync.
_SYNC_SLACK_BLOCKS = 1
_MAX_TEXT_CHARS = 160


class SiteSource(NodeSource, Protocol):
    def query(
        self, query: Callable[Concatenate[ReadableStore, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T: ...


def describe_site(source: SiteSource) -> dict[str, Any] | None:
    """None without a gateway. If that is silent, `is_up` is false and the rest is what it last saved."""
    node = source.read_nodes().get(GATEWAY)
    if node is None:
        return None
    status, is_up = _read_status(source, node)
    problems = [explain(contact, failure) for contact, failure in status.failures]
    if not is_up:
        problems = [_explain_silence(source)]
    best_height = _find_best_height(status)
    is_caught_up = (
        _is_alone(source, status)
        if best_height is None
        else (status.height >= best_height - _SYNC_SLACK_BLOCKS)
    )
    return {
        "id": node.hex(),
        "pin": status.pin.hex() or None,
        **_describe_record(status.own),
        "is_up": is_up,
        "is_synced": is_up and is_caught_up,
        "height": status.height,
        "best_height": max(status.height, best_height or 0),
        "links": [_describe_link(link) for link in status.links],
        "sites": _describe_others(status),
        "problems": problems,
        "bans": [{"site": site.hex(), "reason": _tame(reason)} for site, reason in status.bans],
        **describe_transfers(status),
        "earnings": _describe_earnings(source),
    }


def describe_transfers(status: GatewayStatus) -> dict[str, Any]:
    return {
        "downloads": [_describe_download(download) for download in status.downloads],
        "held_bytes": status.held_bytes,
        "traffic": _describe_traffic(status.traffic) | {"relayed_bytes": status.relayed_bytes},
    }


def _read_status(source: SiteSource, node: bytes) -> tuple[GatewayStatus, bool]:
    """And whether the gateway is up. One that is too busy to answer may still have saved a moment ago."""
    if status := ask_gateway(source):
        return status, True
    unknown = GatewayStatus(SiteStatus(node, (), (), ()), b"", 0, (), (), (), (), (), (), Traffic(), 0, 0)
    saved_ms, status = read_saved_status(source.home) or (0, unknown)
    if abs(time.time() * 1_000 - saved_ms) < 3 * SAVE_INTERVAL_MS:
        return status, True
    return replace(status, links=(), downloads=(), held_bytes=0), False


def _explain_silence(source: SiteSource) -> str:
    if isinstance(source, Running):
        return f"the gateway does not answer; see its log in {source.home.find_folder(GATEWAY)}"
    return "the gateway is not running, so this is what it last knew; start the site to catch up"


def _find_best_height(status: GatewayStatus) -> int | None:
    """By the neighbours' word. Any key can claim a height, so those with a stake are believed first."""
    # A neighbour has told its height by the time that it answers a ping.
    heard = [link for link in status.links if link.round_trip_ms is not None]
    known = {site.site for site in status.sites}
    return max((it.height for it in [link for link in heard if link.site in known] or heard), default=None)


def _is_alone(source: SiteSource, status: GatewayStatus) -> bool:
    """A founder with nobody to dial has nobody to catch up with. Any other site without links is cut off."""
    settings = source.home.read_site()
    return bool(status.own.addresses) and not status.failures and not (settings and settings.gateway.contacts)


def _tame(text: str) -> str:
    return printable(text[:_MAX_TEXT_CHARS])


def _describe_traffic(traffic: Traffic) -> dict[str, int]:
    return {"sent_bytes": traffic.sent_bytes, "received_bytes": traffic.received_bytes}


def _describe_record(site: SiteStatus) -> dict[str, Any]:
    return {
        "addresses": [str(address) for address in site.addresses],
        "relays": [relay.hex() for relay in site.relays],
        "roles": dict(sorted(Counter(name_role(role) or "other" for _, role in site.nodes).items())),
    }


def _describe_others(status: GatewayStatus) -> list[dict[str, Any]]:
    linked = {link.site for link in status.links}
    return [
        {"id": site.site.hex(), "is_linked": site.site in linked, **_describe_record(site)}
        for site in sorted(status.sites, key=lambda site: (site.site not in linked, site.site))
    ]


def _describe_link(link: LinkStatus) -> dict[str, Any]:
    return {
        "site": link.site.hex(),
        "host": _tame(link.host) or None,
        "is_dialled": link.is_dialled,
        "height": link.height,
        "round_trip_ms": link.round_trip_ms,
        **_describe_traffic(link.traffic),
    }


def _describe_download(download: DownloadStatus) -> dict[str, Any]:
    return {
        "kind": download.kind,
        "site": download.holder.hex(),
        "size": download.size,
        "received_bytes": download.received_bytes,
    }


def _describe_earnings(source: SiteSource) -> dict[str, Any] | None:
    """None if no replica answers. What workers hold includes the coins that they were given to stake."""
    workers = tuple(node for name, node in source.read_nodes().items() if find_role(name) in TICKET_ROLES)
    try:
        balances = source.query(queries.query_balances, workers)
        earned = source.query(queries.query_earnings, workers, RECENT_BLOCKS if workers else 0)
    except ClusterError:
        return None
    return {
        "workers": len(workers),
        "spendable": to_coins(sum(it.spendable_atoms for it in balances)),
        "immature": to_coins(sum(it.immature_atoms for it in balances)),
        "staked": to_coins(sum(it.staked_atoms for it in balances)),
        "tasks": earned.tasks,
        "from_tasks": to_coins(earned.task_atoms),
        "forfeited": to_coins(earned.forfeited_atoms),
        "recent_blocks": earned.recent_blocks,
        "from_recent_blocks": to_coins(earned.recent_block_atoms),
    }
