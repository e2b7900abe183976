"""A gateway's status as its store holds it, so that a home can be looked at without Ray, running or not."""

from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from actors.roles.gateway.frames import SiteRecord
from actors.roles.gateway.own_record import OWN_RECORD
from actors.roles.gateway.site_table import KNOWN_SITES
from actors.roles.gateway.status import GatewayStatus, SiteStatus
from chain.crypto.signed import Signed
from chain.storage import Overlay, ReadableStore, Table

SAVE_INTERVAL_MS = 5_000
# When it was saved, and all of it but the sites, which have tables of their own.
_STATUS = Table(b"s", tuple[int, GatewayStatus])


def describe_sites(records: Iterable[Signed[SiteRecord]]) -> tuple[SiteStatus, ...]:
    """A node that has moved is still in its old site's last record. Its later membership counts."""
    records = list(records)
    members = sorted(
        (it for record in records for it in record.body.members), key=lambda it: it.body.since_ms
    )
    homes = {member.signer: member.body.site for member in members}
    return tuple(
        SiteStatus(
            record.signer,
            record.body.addresses,
            record.body.relays,
            tuple(
                (it.signer, it.body.role) for it in record.body.members if homes[it.signer] == record.signer
            ),
        )
        for record in records
    )


def save_status(store: Overlay, now_ms: int, status: GatewayStatus) -> None:
    _STATUS.put(store, b"", (now_ms, replace(status, sites=())))


def load_status(store: ReadableStore) -> tuple[int, GatewayStatus] | None:
    """The status and its time. One that another release saved may not decode, and is soon replaced."""
    try:
        saved = _STATUS.get(store, b"")
    except msgspec.DecodeError:
        return None
    if saved is None:
        return None
    record = OWN_RECORD.get(store, b"")
    own = describe_sites([record])[0] if record else saved[1].own
    sites = describe_sites(news.record for news in KNOWN_SITES.values(store))
    return saved[0], replace(saved[1], own=own, sites=sites)
