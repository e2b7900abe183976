"""Everything that gateways say to each other. A frame is a version byte and one record."""

from typing import Annotated, Literal

from msgspec import Meta

from actors.core.links import MAX_FRAME_BYTES, Address, Scope
from actors.core.wire import Membership
from chain.codec import U16, U32, U63, Hash, Record, check_version, decode, encode
from chain.crypto.keys import NodeId
from chain.crypto.signed import Signed
from chain.errors import Reason, require

LINK_VERSION = 1
MAX_SITE_NODES = 1_024
MAX_SITES = 4_096
MAX_RELAYS = 3
CHUNK_BYTES = 128 << 10

# Each link has two connections, so that a vote never waits behind a model.
Lane = Literal["control", "bulk"]
LANES: tuple[Lane, ...] = ("control", "bulk")
Nodes = Annotated[tuple[NodeId, ...], Meta(max_length=MAX_SITE_NODES)]


# The handshake. TLS has shown the dialler who listens. These show the listener who dials.


class Challenge(Record, frozen=True, tag=1):
    """The listener's first frame."""

    network: Hash
    # The version of the rules in force on its chain.
    rules_version: U16
    nonce: Hash


class Login(Record, frozen=True, tag="login"):
    """It covers the listener's pin, so a listener cannot pass it on to log in elsewhere as the dialler."""

    nonce: Hash
    site: NodeId
    pin: Hash
    lane: Lane


class Hello(Record, frozen=True, tag=2):
    """The dialler's answer to a `Challenge`."""

    login: Signed[Login]


class Welcome(Record, frozen=True, tag=3):
    """The listener takes the connection. Its time shows the dialler whether their clocks agree."""

    time_ms: U63


class Goodbye(Record, frozen=True, tag=4):
    """The last frame of a connection, with the reason for its end."""

    reason: Annotated[str, Meta(max_length=200, pattern=r"\A[ -~]*\Z")]


class WantGenesis(Record, frozen=True, tag=5):
    """In place of `Hello`, from a newcomer whose invite has only the genesis block's hash."""


class GenesisData(Record, frozen=True, tag=6):
    """The answer, after which the listener hangs up."""

    genesis: bytes
    time_ms: U63


# On an open connection


class Ping(Record, frozen=True, tag=7):
    """Its nonce cannot be guessed, so a `Pong` proves that all frames before it were read."""

    nonce: U63
    # That of the sender's chain, for `pouw network status`.
    height: U32


class Pong(Record, frozen=True, tag=8):
    nonce: U63
    # Whether the sender takes frames at the rate for sites that it knows.
    is_known: bool


class SiteRecord(Record, frozen=True, tag="site"):
    """A site's word on how to reach it, and on which nodes it has. Its gateway signs it."""

    issued_ms: U63
    addresses: Annotated[tuple[Address, ...], Meta(max_length=4)]
    pin: Hash
    # Listening sites to which it keeps links, and which pass parcels on to it.
    relays: Annotated[tuple[NodeId, ...], Meta(max_length=MAX_RELAYS)]
    members: Annotated[tuple[Signed[Membership], ...], Meta(max_length=MAX_SITE_NODES)]


class SiteNews(Record, frozen=True, tag=9):
    """One site's record, with the scope of the farthest link over which it has come."""

    record: Signed[SiteRecord]
    scope: Scope


class SiteList(Record, frozen=True, tag=10):
    """The sites whose records the sender has, and when those were issued. The answer is what it lacks."""

    known: Annotated[tuple[tuple[NodeId, U63], ...], Meta(max_length=MAX_SITES)]


class Parcel(Record, frozen=True, tag=11):
    """Some `Content`, which only its target can open, and only its source can have sealed."""

    source: NodeId
    target: NodeId
    sealed: bytes


class NoRoute(Record, frozen=True, tag=12):
    """A relay has no link to this site."""

    target: NodeId


Frame = (
    Challenge | Hello | Welcome | Goodbye | WantGenesis | GenesisData
    | Ping | Pong | SiteNews | SiteList | Parcel | NoRoute
)  # fmt: skip


# Inside a parcel


class Push(Record, frozen=True, tag=1):
    """A small packet, for these nodes. A site's own ID stands for the replica that speaks for it."""

    to: Nodes
    packet: bytes


class Body(Record, frozen=True):
    """Names the part of a packet that is the same whoever sends it."""

    hash: Hash
    size: Annotated[int, Meta(ge=1, lt=1 << 32)]

    @property
    def chunks(self) -> int:
        return -(-self.size // CHUNK_BYTES)


class Offer(Record, frozen=True, tag=2):
    """A large packet: its first bytes, and the name of the rest, which the receiver fetches if need be."""

    to: Nodes
    prefix: Annotated[bytes, Meta(max_length=256)]
    body: Body


class WantChunks(Record, frozen=True, tag=3):
    body: Body
    indices: Annotated[tuple[U32, ...], Meta(max_length=64)]


class Chunk(Record, frozen=True, tag=4):
    body: Body
    index: U32
    data: Annotated[bytes, Meta(max_length=CHUNK_BYTES)]


class Received(Record, frozen=True, tag=5):
    """The sender has the whole body, so its holder may let go of it."""

    body: Body


class Withdrawn(Record, frozen=True, tag=6):
    """The answer to `WantChunks` from a site that no longer offers the body, as after a restart."""

    body: Body


Content = Push | Offer | WantChunks | Chunk | Received | Withdrawn


def pack_frame(frame: Frame) -> bytes:
    return bytes([LINK_VERSION]) + encode(frame)


def unpack_frame(data: bytes, max_bytes: int = MAX_FRAME_BYTES) -> Frame:
    require(0 < len(data) <= max_bytes, Reason.TOO_LARGE, "a frame")
    check_version("its link", data[0], LINK_VERSION)
    frame: Frame = decode(Frame, data, 1)
    return frame
