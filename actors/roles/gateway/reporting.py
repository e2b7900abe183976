"""Describing a running gateway to its operator."""

from dataclasses import dataclass

from actors.core.links import Contact
from actors.roles.gateway import status
from actors.roles.gateway.connection import Connection, Traffic
from actors.roles.gateway.dialler import Dialler
from actors.roles.gateway.downloads import Downloads
from actors.roles.gateway.links import Links
from actors.roles.gateway.own_record import OwnRecord
from actors.roles.gateway.router import Router
from actors.roles.gateway.site_table import SiteTable
from actors.roles.gateway.stored_status import describe_sites
from actors.roles.gateway.uploads import Uploads

_MAX_CONTACTS = 4


@dataclass(frozen=True)
class Reporter:
    """It only reads the gateway's parts."""

    site: bytes
    own: OwnRecord
    table: SiteTable
    links: Links
    dialler: Dialler
    router: Router
    uploads: Uploads
    downloads: Downloads

    def describe(self, sites: tuple[status.SiteStatus, ...]) -> status.GatewayStatus:
        links, dialler = self.links, self.dialler
        own = self.own.latest.body if self.own.latest else None
        working = sorted(
            self.table.known, key=lambda site: (site not in links.by_site, dialler.is_failing(site))
        )
        contacts = [Contact(self.site, it, links.pin) for it in (own.addresses if own else ())]
        contacts += [contact for site in working for contact, _ in dialler.list_contacts(site)[-1:]]
        return status.GatewayStatus(
            own=describe_sites([self.own.latest])[0]
            if self.own.latest
            else status.SiteStatus(self.site, (), (), ()),
            pin=links.pin,
            height=links.height,
            links=tuple(_describe_link(site, link) for site, link in links.by_site.items()),
            sites=sites,
            contacts=tuple(contacts[:_MAX_CONTACTS]),
            failures=tuple((it.contact, it.failure) for it in dialler.setbacks.values()),
            bans=tuple(
                (site, reason) for site in list(links.bans.sites) if (reason := links.bans.find_reason(site))
            ),
            downloads=tuple(
                status.DownloadStatus(
                    it.kind.__name__,
                    it.holder,
                    body.size,
                    body.size * len(self.downloads.store.list_indices(body)) // body.chunks,
                )
                for body, it in self.downloads.active.items()
            ),
            traffic=links.sum_traffic(),
            relayed_bytes=self.router.relayed_bytes,
            held_bytes=self.uploads.held_bytes,
        )


def _describe_link(site: bytes, link: list[Connection]) -> status.LinkStatus:
    control = min(link, key=lambda it: it.lane != "control")
    traffic = Traffic(sum(it.sent_bytes for it in link), sum(it.received_bytes for it in link))
    is_dialled = any(it.contact for it in link)
    return status.LinkStatus(site, control.host, is_dialled, control.height, control.round_trip_ms, traffic)
