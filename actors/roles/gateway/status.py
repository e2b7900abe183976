"""What a gateway tells its operator."""

from actors.core.links import Address, Contact, Failure
from actors.roles.gateway.connection import Traffic
from chain.codec import Record


class LinkStatus(Record, frozen=True):
    """The open connections to one site."""

    site: bytes
    # The other end's IP address.
    host: str
    is_dialled: bool
    # That of its chain, by its own word.
    height: int
    round_trip_ms: int | None
    traffic: Traffic


class SiteStatus(Record, frozen=True):
    """One site, as its record describes it."""

    site: bytes
    addresses: tuple[Address, ...]
    relays: tuple[bytes, ...]
    # Each node's ID and role.
    nodes: tuple[tuple[bytes, str], ...]


class DownloadStatus(Record, frozen=True):
    # The name of its kind of message, such as `WeightData`.
    kind: str
    holder: bytes
    size: int
    received_bytes: int


class GatewayStatus(Record, frozen=True):
    own: SiteStatus
    pin: bytes
    height: int
    links: tuple[LinkStatus, ...]
    # The other known sites.
    sites: tuple[SiteStatus, ...]
    # Some that a newcomer could dial, for an invite.
    contacts: tuple[Contact, ...]
    # The latest failed dial of each site that has not answered since.
    failures: tuple[tuple[Contact, Failure], ...]
    bans: tuple[tuple[bytes, str], ...]
    downloads: tuple[DownloadStatus, ...]
    # Since the gateway started: all frames, and the parcels among them that it passed on for others.
    traffic: Traffic
    relayed_bytes: int
    # What waits for other sites to pull it.
    held_bytes: int
